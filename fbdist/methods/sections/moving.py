"""Reading a section between its pixels. `first` is the index (y, x) of an array's first pixel in it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.methods.planar.raster import Doubles, Pair, Places
from fbdist.methods.simd import Floats

#: Axes further apart than this cosine belong to different fibres, and are not averaged.
SAME_FIBRE = math.cos(math.radians(40))


def image_at(image: NDArray[Any], first: Pair, places: Places) -> NDArray[Any]:
    """By cubic convolution, as linear interpolation would blur some sections more than others."""
    y, x = (np.ascontiguousarray(along) for along in np.broadcast_arrays(*places))
    out = np.empty(y.shape, image.dtype)
    _convolve(np.ascontiguousarray(image), first, y, x, out)
    return out


@step
def _cubic(part: float) -> tuple[float, float, float, float]:
    rest = 1 - part
    before, after = -0.5 * part * rest * rest, -0.5 * part * part * rest
    return before, rest + after - 2 * before, part + before - 2 * after, after


@kernel
def _convolve(image: NDArray[Any], first: Pair, y: Doubles, x: Doubles, out: NDArray[Any]) -> None:
    rows, columns = image.shape
    for row, column in np.ndindex(y.shape):
        v, u = float(y[row, column]), float(x[row, column])
        top, left = math.floor(v), math.floor(u)
        down, right, total = _cubic(v - top), _cubic(u - left), 0.0
        for m in range(4):
            j = min(max(top - first[0] + m - 1, 0), rows - 1)
            for n in range(4):
                weight, i = down[m] * right[n], min(max(left - first[1] + n - 1, 0), columns - 1)
                if weight != 0:
                    total += weight * image[j, i]
        j, i = math.floor(v + 0.5) - first[0], math.floor(u + 0.5) - first[1]
        out[row, column] = total if 0 <= j < rows and 0 <= i < columns else np.nan


def fibres_at(values: Floats, first: Pair, places: Places, averaged: int) -> Floats:
    """`values` are (channel, y, x), and begin with a unit axis, or zero. The nearest pixel gives them all.
    The first `averaged` are then interpolated among those of its neighbours that hold the same fibre."""
    y, x = (np.ascontiguousarray(along) for along in np.broadcast_arrays(*places))
    out = np.zeros((len(values), *y.shape), np.float32)
    _follow(np.ascontiguousarray(values, np.float32), first, y, x, averaged, out)
    return out


@kernel
def _follow(values: Floats, first: Pair, y: Doubles, x: Doubles, averaged: int, out: Floats) -> None:
    channels, rows, columns = values.shape
    for row, column in np.ndindex(y.shape):
        v, u = float(y[row, column]), float(x[row, column])
        near_j, near_i = math.floor(v + 0.5) - first[0], math.floor(u + 0.5) - first[1]
        if not (0 <= near_j < rows and 0 <= near_i < columns):
            continue
        total = 0.0
        for corner in range(4):
            j, i = math.floor(v) + corner // 2, math.floor(u) + corner % 2
            weight, agreement = (1 - abs(v - j)) * (1 - abs(u - i)), 0.0
            j, i = j - first[0], i - first[1]
            if 0 <= j < rows and 0 <= i < columns:
                for c in range(3):
                    agreement += float(values[c, j, i] * values[c, near_j, near_i])
            if abs(agreement) > SAME_FIBRE:
                total += weight
                for c in range(averaged):
                    out[c, row, column] += (-weight if c < 3 and agreement < 0 else weight) * values[c, j, i]
        for c in range(channels if total else 0):
            out[c, row, column] = out[c, row, column] / total if c < averaged else values[c, near_j, near_i]


def turned(axes: Floats, frame: Doubles, degrees: Floats | None) -> Floats:
    """Axes (3, y, x) times a matrix, and then turned back in the plane by a few degrees."""
    x, y, z = (sum(np.float32(by) * axis for by, axis in zip(row, axes, strict=True)) for row in frame)
    if degrees is not None:
        # The tangent of half the angle gives a rotation with no call to the maths library.
        half = degrees * np.float32(math.pi / 360)
        half = half + half * half * half / 3
        c, s = (1 - half * half) / (1 + half * half), 2 * half / (1 + half * half)
        x, y = c * x + s * y, c * y - s * x
    return np.array([x, y, z], np.float32)


def between(one: Floats, other: Floats, share: float, averaged: int, strength: int | None) -> Floats:
    """As `fibres_at`, for a place `share` of the way from one section to another. Where they hold different
    fibres, the nearer gives its own, or the stronger if a channel tells."""
    agreement = sum(one[:3] * other[:3])
    claims = [
        by * (at[:3].any(0) if strength is None else at[strength])
        for at, by in ((one, 1 - share), (other, share))
    ]
    out, mean = np.where(claims[0] >= claims[1], one, other), other[:averaged] * np.float32(share)
    mean[:3] *= np.sign(agreement)
    mean += one[:averaged] * np.float32(1 - share)
    np.copyto(out[:averaged], mean, where=np.abs(agreement) > SAME_FIBRE)
    return out
