"""Where streamlines meet voxels and boxes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Shape, Triple, three
from fbdist.geometry.bundle import quantum_um
from fbdist.geometry.grid import Grid

Points = NDArray[np.int32]
Offsets = NDArray[np.int64]


class Onto(NamedTuple):
    """From stored points to a grid, in which voxel n spans n to n + 1. Triples are (x, y, z)."""

    scale: Triple
    shift: Triple
    size: Shape


def onto(grid: Grid, stored: Grid) -> Onto:
    scale = three(quantum_um(stored) / side for side in grid.voxel_um[::-1])
    return Onto(scale, three((grid.index_xyz(stored.origin_um[::-1]) + 0.5).tolist()), grid.shape[::-1])


@step
def _placed(points: Points, n: int, to: Onto) -> Triple:
    x, y, z = points[n, 0], points[n, 1], points[n, 2]
    return x * to.scale[0] + to.shift[0], y * to.scale[1] + to.shift[1], z * to.scale[2] + to.shift[2]


@kernel
def in_tiles(points: Points, to: Onto, tile: Shape, tiles: Shape) -> tuple[Offsets, NDArray[np.uint16]]:
    """For each point's nearest voxel: the number of its tile, and its index (zyx, n) within the tile."""
    numbers, within = np.zeros(len(points), np.int64), np.empty((3, len(points)), np.uint16)
    for n in range(len(points)):
        place = _placed(points, n, to)
        for axis in range(3):
            index = np.uint32(min(max(place[2 - axis], 0.0), to.size[2 - axis] - 1.0))
            number = index // np.uint32(tile[axis])
            numbers[n], within[axis, n] = numbers[n] * tiles[axis] + number, index - number * tile[axis]
    return numbers, within


@kernel
def crosses_box(points: Points, offsets: Offsets, low: Triple, high: Triple) -> NDArray[np.bool_]:
    """Which streamlines touch a closed box, given as x, y, z in quanta, at a point or between two."""
    out = np.zeros(len(offsets) - 1, np.bool_)
    for s in range(len(out)):
        for n in range(offsets[s], offsets[s + 1] - 1):
            enter, leave = 0.0, 1.0
            for c in range(3):
                a, b = np.float64(points[n, c]), np.float64(points[n + 1, c])
                if max(a, b) < low[c] or min(a, b) > high[c]:
                    leave = -1.0
                    break
                if a != b:
                    first, second = (low[c] - a) / (b - a), (high[c] - a) / (b - a)
                    enter, leave = max(enter, min(first, second)), min(leave, max(first, second))
            if enter <= leave:
                out[s] = True
                break
    return out


@step
def _next_face(index: int, last: int, start: float, end: float) -> float:
    """The fraction of a step at which it leaves voxel `index` along one axis."""
    return math.inf if index == last else (index + (last > index) - start) / (end - start)


@kernel
def count_visits(
    points: Points,
    offsets: Offsets,
    names: Offsets,
    to: Onto,
    corner: Shape,
    visits: NDArray[np.uint32],
    last_visitor: Offsets,
) -> None:
    """Add one for each streamline to each voxel that it passes through, in a box from `corner` (z, y, x).

    `names` tell streamlines apart in `last_visitor`, which starts as −1, so that none counts twice.
    """
    depth, rows, columns = visits.shape
    for s in range(len(names)):
        end = _placed(points, offsets[s], to)
        i, j, k = math.floor(end[0]), math.floor(end[1]), math.floor(end[2])
        for n in range(offsets[s], offsets[s + 1]):
            start, end = end, _placed(points, n, to)
            last_i, last_j, last_k = math.floor(end[0]), math.floor(end[1]), math.floor(end[2])
            while True:
                a, b, c = k - corner[0], j - corner[1], i - corner[2]
                if (
                    0 <= a < depth
                    and 0 <= b < rows
                    and 0 <= c < columns
                    and last_visitor[a, b, c] != names[s]
                ):
                    last_visitor[a, b, c] = names[s]
                    visits[a, b, c] += 1
                if i == last_i and j == last_j and k == last_k:
                    break
                x, y = _next_face(i, last_i, start[0], end[0]), _next_face(j, last_j, start[1], end[1])
                z = _next_face(k, last_k, start[2], end[2])
                if x <= y and x <= z:
                    i += 1 if last_i > i else -1
                elif y <= z:
                    j += 1 if last_j > j else -1
                else:
                    k += 1 if last_k > k else -1
