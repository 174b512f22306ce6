"""In which voxel of another grid each of many points falls, once a warp has moved it."""

import math

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Points, Warp

Doubles = NDArray[np.float64]


def bins_of(points: Points, warp: Warp | None, grid: Grid, box: Box) -> NDArray[np.intp]:
    """The number within a box of the nearest voxel to each point after the warp's way back; −1 for none."""
    lattice, moves = (warp.grid, warp.backward) if warp else (grid, np.zeros((0, 0, 0, 0), np.float32))
    frames = np.array([[each.origin_um[::-1], each.voxel_um[::-1]] for each in (lattice, grid)], np.float64)
    bins, rows = np.empty(points.shape[:-1], np.intp), np.ascontiguousarray(points, np.float64).reshape(-1, 3)
    start = np.array(box.start[::-1], np.float64)
    _fill(rows, np.ascontiguousarray(moves, np.float32), frames, start, box.shape, bins.reshape(-1))
    return bins


@step
def _around(place: float, frame: Doubles, axis: int, length: int) -> tuple[int, int, float, float]:
    """The lattice's two nodes beside a place, and their weights."""
    index = min(max((place - frame[0, axis]) / frame[1, axis], 0.0), length - 1.0)
    low = math.floor(index)
    weight = 1 - (index - low)
    return low, min(low + 1, length - 1), weight, 1 - weight


@step
def _nearest(place: float, frame: Doubles, axis: int, start: Doubles) -> int:
    return math.floor((place - frame[0, axis]) / frame[1, axis] - start[axis] + 0.5)


@kernel
def _fill(
    points: Doubles,
    moves: NDArray[np.float32],
    frames: Doubles,
    start: Doubles,
    shape: Shape,
    bins: NDArray[np.intp],
) -> None:
    (depth, rows, columns), lattice, grid = shape, frames[0], frames[1]
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        if moves.size:
            i0, i1, u0, u1 = _around(x, lattice, 0, moves.shape[3])
            j0, j1, v0, v1 = _around(y, lattice, 1, moves.shape[2])
            k0, k1, w0, w1 = _around(z, lattice, 2, moves.shape[1])
            dx = dy = dz = 0.0
            for corner in range(8):
                k, w = (k1, w1) if corner & 4 else (k0, w0)
                j, v = (j1, v1) if corner & 2 else (j0, v0)
                i, u = (i1, u1) if corner & 1 else (i0, u0)
                dx += moves[0, k, j, i] * w * v * u
                dy += moves[1, k, j, i] * w * v * u
                dz += moves[2, k, j, i] * w * v * u
            x, y, z = x + dx, y + dy, z + dz
        i, j, k = _nearest(x, grid, 0, start), _nearest(y, grid, 1, start), _nearest(z, grid, 2, start)
        is_inside = 0 <= i < columns and 0 <= j < rows and 0 <= k < depth
        bins[n] = (k * rows + j) * columns + i if is_inside else -1
