"""The shape of streamlines (Kjer et al. 2025), and giving it by fewer or more points."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.bundle import Bundle, offsets_of, runs

Points = NDArray[np.int32]
Offsets = NDArray[np.int64]


@step
def _between(points: Points, a: int, b: int) -> tuple[float, float, float]:
    a, b = np.uint64(a), np.uint64(b)  # type: ignore[assignment]
    x, y, z = np.float64(points[a, 0]), np.float64(points[a, 1]), np.float64(points[a, 2])
    return points[b, 0] - x, points[b, 1] - y, points[b, 2] - z


@step
def distance(points: Points, a: int, b: int) -> float:
    x, y, z = _between(points, a, b)
    return math.sqrt(x * x + y * y + z * z)


@step
def _farthest(points: Points, first: int, last: int, from_line: bool) -> tuple[int, float]:
    """The inner point farthest from the chord, or from the whole line through it, and its distance."""
    cx, cy, cz = _between(points, first, last)
    per_square, best, most = 1 / max(cx * cx + cy * cy + cz * cz, 1.0), first, 0.0
    for n in range(first + 1, last):
        x, y, z = _between(points, first, n)
        along = (x * cx + y * cy + z * cz) * per_square
        along = along if from_line else min(max(along, 0.0), 1.0)
        square = (x - along * cx) ** 2 + (y - along * cy) ** 2 + (z - along * cz) ** 2
        if square > most:
            best, most = n, square
    return best, math.sqrt(most)


@kernel
def measure(points: Points, offsets: Offsets) -> NDArray[np.float64]:
    """Length, tortuosity and maximum deviation (3, streamline). A closed loop has infinite tortuosity."""
    out = np.empty((3, len(offsets) - 1))
    for s in range(out.shape[1]):
        first, last, length = offsets[s], offsets[s + 1] - 1, 0.0
        for n in range(first, last):
            length += distance(points, n, n + 1)
        out[0, s], out[1, s] = length, length / distance(points, first, last)
        out[2, s] = _farthest(points, first, last, True)[1]
    return out


def compressed(bundle: Bundle, most_error: float) -> Bundle:
    """Without the points that lie within `most_error` quanta of the line that is left (Douglas–Peucker)."""
    keep = _needed(bundle.points, bundle.offsets, most_error)
    counts = np.add.reduceat(keep, bundle.offsets[:-1], dtype=np.int64)
    return Bundle(bundle.seeds, counts, bundle.points.compress(keep, 0))


@kernel
def _needed(points: Points, offsets: Offsets, most_error: float) -> NDArray[np.bool_]:
    keep = np.zeros(len(points), np.bool_)
    for s in range(len(offsets) - 1):
        first, end = offsets[s], offsets[s + 1] - 1
        keep[first] = keep[end] = True
        last = end
        while first < end:
            farthest, error = _farthest(points, first, last, False)
            if error > most_error:
                keep[farthest], last = True, farthest
            else:
                first, last = last, last + 1
                while last < end and not keep[last]:
                    last += 1
    return keep


def subdivided(bundle: Bundle, most_step: float) -> Bundle:
    """The same lines with no step over `most_step` quanta."""
    parts = _parts(bundle.points, bundle.offsets, most_step)
    if not len(parts) or parts.max() == 1:
        return bundle
    starts = offsets_of(parts)
    return Bundle(bundle.seeds, np.diff(starts[bundle.offsets]), _subdivide(bundle.points, starts))


def in_short_steps(bundle: Bundle, most_step: float, most_points: int) -> Iterator[Bundle]:
    """The bundle, subdivided, in parts of about so many points."""
    for run in runs(subdivided_counts(bundle, most_step), most_points):
        yield subdivided(bundle.sliced(run), most_step)


def subdivided_counts(bundle: Bundle, most_step: float) -> Offsets:
    return np.add.reduceat(_parts(bundle.points, bundle.offsets, most_step), bundle.offsets[:-1])


@kernel
def _parts(points: Points, offsets: Offsets, most_step: float) -> Offsets:
    parts = np.ones(len(points), np.int64)
    for s in range(len(offsets) - 1):
        for n in range(offsets[s], offsets[s + 1] - 1):
            parts[n] = max(1, math.ceil(distance(points, n, n + 1) / most_step))
    return parts


@kernel
def _subdivide(points: Points, starts: Offsets) -> Points:
    out = np.empty((starts[-1], 3), np.int32)
    for n in range(len(points)):
        parts = starts[n + 1] - starts[n]
        chord = _between(points, n, min(n + 1, len(points) - 1))
        for part in range(parts):
            for c in range(3):
                out[starts[n] + part, c] = np.rint(points[n, c] + chord[c] * part / parts)
    return out


@kernel
def mean_along(points: Points, offsets: Offsets, values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The mean of values at the points over each streamline's length, leaving out NaN."""
    out = np.empty(len(offsets) - 1)
    for s in range(len(out)):
        total = length = 0.0
        for n in range(offsets[s], offsets[s + 1] - 1):
            piece = distance(points, n, n + 1)
            for value in (values[n], values[n + 1]):
                if not np.isnan(value):
                    total, length = total + piece * value, length + piece
        out[s] = total / length if length else np.nan
    return out


def runs_along(
    bundle: Bundle, axis: tuple[float, float, float], within: float | None, beyond: float | None
) -> NDArray[np.bool_]:
    """Which streamlines lie, from end to end, within some degrees of an axis and beyond others.

    With neither, the axis is x, y or z, and must be the strongest of their three components.
    """
    offsets = bundle.offsets
    chords = bundle.points[offsets[1:] - 1].astype(np.float64) - bundle.points[offsets[:-1]]
    along = np.abs((chords * axis).sum(1))
    if within is None and beyond is None:
        return np.asarray(np.abs(chords).argmax(1) == np.argmax(axis))
    degrees = np.degrees(np.arctan2(np.linalg.norm(np.cross(chords, axis), axis=1), along))
    return np.asarray((degrees <= (within or 90)) & (degrees > (-1 if beyond is None else beyond)))
