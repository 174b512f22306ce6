"""One or several fibres in each pixel, as other tools give them."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Box, Shape
from fbdist.methods.psoct.angles import axis_of, in_vectors
from fbdist.methods.simd import LANES, Floats, Vec, load, store

Values = NDArray[np.floating[Any]]
#: Weights within this ratio differ only by rounding.
_EQUAL = 1.00001


class Fibres(NamedTuple):
    """Both arrays are zero where there is no fibre."""

    #: (fibre, xyz, z, y, x), of unit length.
    axes: Values
    #: (fibre, z, y, x)
    weights: Values

    @classmethod
    def of(cls, vectors: Values, weights: Values | None) -> "Fibres":
        """Vectors are finite. Without weights, a pixel's fibres share a weight of one by their lengths."""
        lengths = np.sqrt(_dot(vectors, vectors))
        present = lengths > 0
        if weights is None:
            weights = lengths / np.maximum(sum(lengths), 1e-30)
        present &= np.isfinite(weights) & (weights > 0)
        axes = vectors * (present / np.maximum(lengths, 1e-30))[:, None]
        return cls(axes, np.where(present, weights, 0))

    def ranked(self) -> "Fibres":
        """The heaviest first, and equals in the order given."""
        axes, weights = list(self.axes), list(self.weights)
        for end in range(len(axes) - 1, 0, -1):
            for n in range(end):
                if (swap := weights[n + 1] > weights[n] * _EQUAL).any():
                    for values in (axes, weights):
                        first, second = values[n : n + 2]
                        values[n : n + 2] = np.where(swap, second, first), np.where(swap, first, second)
        return Fibres(np.array(axes), np.array(weights))


def _dot(a: Values, b: Values) -> Values:
    """Over the fourth axis from the end, always in one order."""
    x, y, z = np.moveaxis(a * b, -4, 0)
    return x + y + z


def vectors_of(angle: Values, inclination: Values | None) -> Values:
    """(xyz, ...) from degrees."""
    rows = in_vectors(3, angle.size)
    rows[0, : angle.size], rows[2, : angle.size] = (
        angle.ravel(),
        0 if inclination is None else inclination.ravel(),
    )
    _to_vectors(rows)
    return rows[:, : angle.size].reshape(3, *angle.shape)


@kernel
def _to_vectors(rows: Floats) -> None:
    pitch = rows.shape[1]
    for at in range(0, pitch, LANES):
        (x, y), (level, z) = _cosine_sine(load(rows, at)), _cosine_sine(load(rows, 2 * pitch + at))
        store(rows, at, x * level)
        store(rows, pitch + at, y * level)
        store(rows, 2 * pitch + at, z)


@step
def _cosine_sine(degrees: Vec) -> tuple[Vec, Vec]:
    """By way of the half angle, which loses the sign that `axis_of` leaves open."""
    cosine, sine = axis_of(degrees * 0.5)
    return cosine * cosine - sine * sine, cosine * sine * 2.0


def angles_of(axes: Values) -> tuple[Values, Values]:
    """Of (xyz, ...): degrees in the plane, above −90 and up to 90, and out of it when going that way."""
    x, y, z = axes
    turn = np.degrees(np.arctan2(y, x, dtype=np.float64)).round(2)
    wrapped = 90 - (90 - turn) % 180
    return wrapped, np.degrees(np.arcsin(z.clip(-1, 1), dtype=np.float64)) * np.where(
        np.abs(wrapped - turn) > 90, -1, 1
    )


def pooled(fine: Fibres, factor: Shape) -> Fibres:
    """The fibres of larger pixels, so that crossing fibres stay apart.

    The small pixel with the most fibres sets the groups. Each fibre joins the group nearest to it, and a
    group gives its principal axis and its mean weight. Half of the small pixels must have a fibre.
    """
    count, shape = len(fine.axes), Box.of(fine.weights.shape[1:]).coarsened(factor).shape
    parts: list[tuple[Any, Values, Values]] = []
    for offset in itertools.product(*map(range, factor)):
        index: Any = (..., *(slice(a, None, f) for a, f in zip(offset, factor, strict=True)))
        axes, weights = fine.axes[index], fine.weights[index]
        parts.append(((..., *map(slice, weights.shape[1:])), axes, weights))
    groups, (most, pixels, filled) = np.zeros((count, 3, *shape)), np.zeros((3, *shape), np.intp)
    for at, axes, weights in parts:
        fibres = np.count_nonzero(weights, 0)
        np.copyto(groups[at], axes, where=fibres > most[at])
        most[at], pixels[at], filled[at] = (
            np.maximum(most[at], fibres),
            pixels[at] + 1,
            filled[at] + (fibres > 0),
        )
    tensors = np.zeros((count, 3, 3, *shape))
    for at, axes, weights in parts:
        for axis, weight in zip(axes, weights, strict=True):
            nearest = np.abs(_dot(groups[at], axis)).argmax(0)
            for n, tensor in enumerate(tensors):
                tensor[at] += axis[:, None] * axis * (weight * (nearest == n))
    totals = (tensors[:, 0, 0] + tensors[:, 1, 1] + tensors[:, 2, 2]) * (2 * filled >= pixels)
    principal = np.linalg.eigh(np.moveaxis(tensors, (1, 2), (-2, -1)))[1][..., 2]
    return Fibres.of(np.moveaxis(principal, -1, 1), totals / filled.clip(1))
