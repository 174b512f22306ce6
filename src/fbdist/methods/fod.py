"""Fibre orientation distributions of cells, from the directions of their voxels (Trinkle et al. 2021)."""

import numba
import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape
from fbdist.methods import harmonics
from fbdist.methods.compiled import kernel, step
from fbdist.methods.field import DIRECTION_UNIT

_RUN = 128  # directions summed together; their tables of powers stay in the first-level cache
Doubles = NDArray[np.float64]


def cell_fods(
    directions: NDArray[np.int16], cell: Shape, lmax: int
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The FOD (coefficient, z, y, x) and fibre density (z, y, x) of each cell of stored directions.

    An FOD integrates to the density: the fraction of the cell's voxels that have a direction. A cell
    that the array's face cuts short counts only the voxels that it has. Each cell is summed in its own
    raster order, so its bits do not depend on the rest of the array.
    """
    shape = Box.of(directions.shape[1:]).coarsened(cell).shape
    fod, density = (
        np.zeros((harmonics.coefficient_count(lmax), *shape), np.float32),
        np.zeros(shape, np.float32),
    )
    powers = np.array(harmonics.moment_powers(lmax))
    _fill(np.ascontiguousarray(directions), cell, lmax, powers, harmonics.from_moments(lmax), fod, density)
    return fod, density


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, _nrt=False)
def _add_moments(
    run: NDArray[np.int16], count: int, powers: NDArray[np.int64], table: Doubles, sums: Doubles
) -> None:
    """`table[0, k]` is z^k; `table[1, m]` and `table[2, m]` are Re and Im of (x + iy)^m."""
    count = (count + 31) // 32 * 32  # the rest of the run is zero, and adds nothing
    height, real, imaginary = table[0], table[1], table[2]
    for n in range(count):
        real[0, n] = (run[0, n] | run[1, n] | run[2, n]) != 0
        height[0, n] = 1.0
    x, y, z = real[1], imaginary[1], height[1]
    for n in range(count):
        x[n], y[n], z[n] = run[0, n] / DIRECTION_UNIT, run[1, n] / DIRECTION_UNIT, run[2, n] / DIRECTION_UNIT
    for m in range(2, len(height)):
        a, b, c = real[m - 1], imaginary[m - 1], height[m - 1]
        next_a, next_b, next_c = real[m], imaginary[m], height[m]
        for n in range(count):
            next_a[n] = a[n] * x[n] - b[n] * y[n]
        for n in range(count):
            next_b[n] = a[n] * y[n] + b[n] * x[n]
        for n in range(count):
            next_c[n] = c[n] * z[n]
    for moment in range(len(powers)):
        m = powers[moment, 0]
        a, c, total = real[m] if m >= 0 else imaginary[-m], height[powers[moment, 1]], 0.0
        for n in range(count):
            total += a[n] * c[n]
        sums[moment] += total


@step
def _sum_cell(
    directions: NDArray[np.int16],
    start: Shape,
    stop: Shape,
    run: NDArray[np.int16],
    powers: NDArray[np.int64],
    table: Doubles,
    sums: Doubles,
) -> int:
    """Add up the moments of a cell's fibre voxels, and count them."""
    held = fibres = 0
    for k in range(start[0], stop[0]):
        for j in range(start[1], stop[1]):
            xs, ys, zs = directions[0, k, j], directions[1, k, j], directions[2, k, j]
            for column in range(start[2], stop[2]):
                i, n = np.uint64(column), np.uint64(held)
                x, y, z = xs[i], ys[i], zs[i]
                run[0, n], run[1, n], run[2, n] = x, y, z
                held += (x | y | z) != 0
                if held == _RUN:
                    _add_moments(run, held, powers, table, sums)
                    held, fibres = 0, fibres + held
    if held:
        for rest in range(held, _RUN):
            run[0, rest] = run[1, rest] = run[2, rest] = 0
        _add_moments(run, held, powers, table, sums)
    return fibres + held


@kernel
def _fill(
    directions: NDArray[np.int16],
    cell: Shape,
    lmax: int,
    powers: NDArray[np.int64],
    from_moments: Doubles,
    fod: NDArray[np.float32],
    density: NDArray[np.float32],
) -> None:
    run, table = np.zeros((3, _RUN), np.int16), np.zeros((3, max(2, lmax + 1), _RUN))
    sums = np.zeros(len(powers))
    _, depth, rows, columns = directions.shape
    for k, j, i in np.ndindex(density.shape):
        start = k * cell[0], j * cell[1], i * cell[2]
        stop = min(start[0] + cell[0], depth), min(start[1] + cell[1], rows), min(start[2] + cell[2], columns)
        sums[:] = 0
        fibres = _sum_cell(directions, start, stop, run, powers, table, sums)
        if fibres:
            voxels = (stop[0] - start[0]) * (stop[1] - start[1]) * (stop[2] - start[2])
            density[k, j, i] = fibres / voxels
            for coefficient in range(len(sums)):
                total = 0.0
                for moment in range(len(sums)):
                    total += from_moments[coefficient, moment] * sums[moment]
                fod[coefficient, k, j, i] = total / voxels
