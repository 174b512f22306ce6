"""Cutting a streamline where it closes a loop: where it meets its own path, and runs the same way.

A particle notices that only some laps later, as it holds just one mark of its path (`stepping.closes_loop`).
"""

import math

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.methods.amplitudes import Axis
from fbdist.methods.tracking.stepping import dot

Points = NDArray[np.int32]
Counts = NDArray[np.int64]
_SAME_WAY = 0.7
#: A path that stays within 70° of one direction cannot come back. A loop has more than two such parts.
_ONWARD, _MOST_PARTS = 0.35, 2


@step
def _chord(line: Points, start: int, stop: int) -> Axis:
    x, y = np.float64(line[stop, 0]) - line[start, 0], np.float64(line[stop, 1]) - line[start, 1]
    return x, y, np.float64(line[stop, 2]) - line[start, 2]


@step
def _within(a: Axis, b: Axis, cosine: float) -> bool:
    along = dot(a, b)
    return along > 0 and along * along > cosine * cosine * dot(a, a) * dot(b, b)


@step
def _winds(line: Points, stride: int) -> bool:
    parts, first = 0, (0.0, 0.0, 0.0)
    for n in range(0, len(line) - stride, stride):
        chord = _chord(line, n, n + stride)
        if not _within(chord, first, _ONWARD):
            parts, first = parts + 1, chord
    return parts > _MOST_PARTS


@step
def _tangent(line: Points, n: int, seed: int) -> Axis:
    """The step by which a half came to the point, in the sense of the whole line."""
    before = min(n - 1 if n > seed else n, len(line) - 2)
    return _chord(line, before, before + 1)


@step
def _bucket(line: Points, n: int, corner: int, width: float, buckets: int) -> int:
    """Of the cell of a point (`corner` −1), or of one of the eight that lie within `width` of it."""
    code = 0
    for axis in range(3):
        shift = 0.0 if corner < 0 else (corner >> axis & 1) - 0.5
        code = (code + math.floor(line[n, axis] / (2 * width) + shift)) * 2654435761 & 0x7FFFFFFF
    return code >> 7 & buckets - 1


@step
def _closure(
    line: Points, seed: int, stop: int, width: float, least: int, latest: Counts, earlier: Counts
) -> int:
    """Walk from the seed toward `stop`, noting each point. Gives the first that closes a loop, or −1."""
    for n in range(seed, stop) if stop > seed else range(seed - 1, stop, -1):
        for corner in range(8):
            other = latest[_bucket(line, n, corner, width, len(latest))]
            while other >= 0:
                if abs(other - n) >= least:
                    apart = _chord(line, other, n)
                    if dot(apart, apart) < width * width and _within(
                        _tangent(line, other, seed), _tangent(line, n, seed), _SAME_WAY
                    ):
                        return n
                other = earlier[other]
        bucket = _bucket(line, n, -1, width, len(latest))
        earlier[n], latest[bucket] = latest[bucket], n
    return -1


@kernel
def closures(points: Points, offsets: Counts, seeds: Counts, width: float, least: int) -> Counts:
    """For each streamline, the places in it where its forward and its backward half close a loop, or −1.

    `seeds` are the seeds' places in their streamlines. A loop closes within `width`, and has `least` points.
    """
    found = np.full((len(seeds), 2), -1)
    for n in range(len(seeds)):
        line = points[offsets[n] : offsets[n + 1]]
        if _winds(line, max(1, least // 3)):
            latest, earlier = np.full(2 << int(math.log2(len(line)) + 1), -1), np.empty(len(line), np.int64)
            for half in range(2):
                found[n, half] = _closure(
                    line, seeds[n], -1 if half else len(line), width, least, latest, earlier
                )
    return found
