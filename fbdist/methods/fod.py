"""Fibre orientation distributions of cells, from the directions of their voxels (Trinkle et al. 2021)."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Box, Shape
from fbdist.methods import simd
from fbdist.methods.harmonics import coefficient_count
from fbdist.methods.simd import LANES, WIDE, Floats, Offsets, Vec, fma, load, load_wide, store

#: Directions that are summed in float32 before the sums go on in float64.
_RUN = 2048
_PITCH = _RUN + LANES + WIDE


def cell_fods(
    directions: NDArray[np.int16], cell: Shape, lmax: int, weights: Floats | None = None
) -> tuple[Floats, Floats]:
    """The FOD (coefficient, z, y, x) and fibre density (z, y, x) of each cell of stored directions.

    An FOD integrates to the density: the fraction of the cell's voxels that have a direction. A cell
    that the array's face cuts short counts only the voxels that it has. Each cell is summed in its own
    raster order, so its bits do not depend on the rest of the array.

    With `weights` (fibre, z, y, x), the directions are (fibre, 3, z, y, x). The weights then shape an
    FOD, and leave its integral as it is.
    """
    shape, count = Box.of(directions.shape[-3:]).coarsened(cell).shape, coefficient_count(lmax)
    fod, density = np.zeros((count, *shape), np.float32), np.zeros(shape, np.float32)
    run, lanes = simd.aligned_zeros(4 * _PITCH), simd.aligned_zeros(count * WIDE)
    directions, table = np.ascontiguousarray(directions), _recurrence(lmax)
    if weights is None:
        run[3 * _PITCH :] = 1
        _fill(directions, cell, table, run, lanes, fod, density)
    else:
        _fill_weighted(directions, np.ascontiguousarray(weights), cell, table, run, lanes, fod, density)
    return fod, density


def slot_fods(
    directions: NDArray[np.int16], weights: Floats, spans: tuple[Offsets, Offsets, Offsets], lmax: int
) -> Floats:
    """Each cell's FOD, integrating to one, where cells share samples and weigh them differently.

    Along each axis, `spans` has for each cell its first sample, their count, and the place of its first
    weight. The last axis of `weights` must end in LANES spare values.
    """
    fod = np.zeros((coefficient_count(lmax), *map(len, spans)), np.float32)
    run, lanes = simd.aligned_zeros(4 * _PITCH), simd.aligned_zeros(len(fod) * WIDE)
    _fill_slots(np.ascontiguousarray(directions), weights, *spans, _recurrence(lmax), run, lanes, fod)
    return fod


@functools.cache
def _recurrence(lmax: int) -> Floats:
    """Constants [m, l] of Q(l) = a·z·Q(l − 1) + b·Q(l − 2), which is stable in float32, from Q(m) = a.

    The harmonics of degree ±m are Q(l) times the real and imaginary parts of (x + iy)^m. Q(0) is one,
    so that the first sum is an exact count; all lack the factor 1/√(4π).
    """
    table, first = np.zeros((lmax + 1, lmax + 1, 2), np.float32), 1.0
    for m in range(lmax + 1):
        table[m, m, 0] = first * math.sqrt(2 if m else 1)
        first *= -math.sqrt((2 * m + 3) / (2 * m + 2))
        for order in range(m + 1, lmax + 1):
            a = math.sqrt((4 * order**2 - 1) / (order**2 - m**2))
            table[m, order] = a, -a * math.sqrt(((order - 1) ** 2 - m**2) / abs(4 * (order - 1) ** 2 - 1))
    return table


@step
def _add(lanes: Floats, coefficient: int, a: Vec, b: Vec) -> None:
    store(lanes, coefficient * WIDE, fma(a, b, load_wide(lanes, coefficient * WIDE)))


@step
def _add_harmonics(x: Vec, y: Vec, z: Vec, weight: Vec, table: Floats, lanes: Floats) -> None:
    square = fma(x, x, fma(y, y, z * z))
    present = square > 0.0
    if not simd.anywhere(present):
        return
    scale = simd.where(present, 1.0 / simd.sqrt(square), 0.0)
    x, y, z = x * scale, y * scale, z * scale
    zero = simd.where(present, 0.0, 0.0)
    real, imaginary = simd.where(present, weight, 0.0), zero
    for m in range(len(table)):
        before, value = zero, zero + table[m, m, 0]
        for order in range(m, len(table)):
            if order > m:
                row = np.uint64(order)
                before, value = value, fma(z * table[m, row, 0], value, before * table[m, row, 1])
            if order & 1 == 0:
                centre = order * (order + 1) >> 1
                _add(lanes, centre + m, value, real)
                if m:
                    _add(lanes, centre - m, value, imaginary)
        real, imaginary = real * x - imaginary * y, fma(real, y, imaginary * x)


@kernel
def _sum_run(run: Floats, held: int, table: Floats, lanes: Floats, sums: NDArray[np.float64]) -> None:
    zero = load_wide(lanes, 0)
    for component in range(3):
        store(run, component * _PITCH + held, zero)
    for n in range(0, held, WIDE):
        x, y, z = load_wide(run, n), load_wide(run, _PITCH + n), load_wide(run, 2 * _PITCH + n)
        _add_harmonics(x, y, z, load_wide(run, 3 * _PITCH + n), table, lanes)
    for coefficient in range(len(sums)):
        sums[coefficient] += simd.total(load_wide(lanes, coefficient * WIDE))
        store(lanes, coefficient * WIDE, zero)


@step
def _append(flat: NDArray[np.int16], at: int, ahead: int, count: int, run: Floats, held: int) -> None:
    """Add up to LANES directions to the run. What lies past `count` is overwritten later.

    A cell's rows are short and far apart, so the processor must be told to fetch those `ahead`.
    """
    apart = len(flat) // 3
    for component in range(3):
        simd.prefetch(flat, component * apart + ahead)
        if at + LANES <= apart:
            store(run, component * _PITCH + held, load(flat, component * apart + at))
        else:
            for n in range(count):
                run[component * _PITCH + held + n] = flat[component * apart + at + n]


@kernel
def _fill(
    directions: NDArray[np.int16],
    cell: Shape,
    table: Floats,
    run: Floats,
    lanes: Floats,
    fod: Floats,
    density: Floats,
) -> None:
    flat, sums = directions.reshape(-1), np.zeros(len(fod))
    _, depth, rows, columns = directions.shape
    for k, j, i in np.ndindex(density.shape):
        width, held, voxels = min(cell[2], columns - i * cell[2]), 0, 0
        for z in range(k * cell[0], min((k + 1) * cell[0], depth)):
            for y in range(j * cell[1], min((j + 1) * cell[1], rows)):
                at, voxels = (z * rows + y) * columns + i * cell[2], voxels + width
                for x in range(0, width, LANES):
                    _append(flat, at + x, at + x + rows * columns, min(LANES, width - x), run, held)
                    held += min(LANES, width - x)
                    if held >= _RUN:
                        _sum_run(run, held, table, lanes, sums)
                        held = 0
        _sum_run(run, held, table, lanes, sums)
        density[k, j, i] = sums[0] / voxels
        for coefficient in range(len(sums)):
            fod[coefficient, k, j, i] = sums[coefficient] / (voxels * math.sqrt(4 * math.pi))
            sums[coefficient] = 0


@kernel
def _fill_weighted(
    fibres: NDArray[np.int16],
    weights: Floats,
    cell: Shape,
    table: Floats,
    run: Floats,
    lanes: Floats,
    fod: Floats,
    density: Floats,
) -> None:
    sums, (count, depth, rows, columns) = np.zeros(len(fod)), weights.shape
    for k, j, i in np.ndindex(density.shape):
        held = voxels = filled = 0
        for z in range(k * cell[0], min((k + 1) * cell[0], depth)):
            for y in range(j * cell[1], min((j + 1) * cell[1], rows)):
                for x in range(i * cell[2], min((i + 1) * cell[2], columns)):
                    voxels, filled = voxels + 1, filled + (weights[0, z, y, x] > 0)
                    for n in range(count):
                        for component in range(3):
                            run[component * _PITCH + held] = fibres[n, component, z, y, x]
                        run[3 * _PITCH + held] = weights[n, z, y, x]
                        held += weights[n, z, y, x] > 0
                    if held >= _RUN:
                        _sum_run(run, held, table, lanes, sums)
                        held = 0
        _sum_run(run, held, table, lanes, sums)
        density[k, j, i] = filled / voxels
        scale = filled / (voxels * math.sqrt(4 * math.pi) * sums[0]) if sums[0] > 0 else 0.0
        for coefficient in range(len(sums)):
            fod[coefficient, k, j, i], sums[coefficient] = sums[coefficient] * scale, 0


@kernel
def _fill_slots(
    directions: NDArray[np.int16],
    weights: Floats,
    along_z: Offsets,
    along_y: Offsets,
    along_x: Offsets,
    table: Floats,
    run: Floats,
    lanes: Floats,
    fod: Floats,
) -> None:
    flat, sums = directions.reshape(-1), np.zeros(len(fod))
    _, _, rows, columns = directions.shape
    for k, j, i in np.ndindex(fod.shape[1:]):
        width, held = along_x[i, 1], 0
        for z in range(along_z[k, 1]):
            for y in range(along_y[j, 1]):
                at = ((along_z[k, 0] + z) * rows + along_y[j, 0] + y) * columns + along_x[i, 0]
                slot = ((along_z[k, 2] + z) * weights.shape[1] + along_y[j, 2] + y) * weights.shape[2]
                for x in range(0, width, LANES):
                    _append(flat, at + x, at + x + rows * columns, min(LANES, width - x), run, held)
                    store(run, 3 * _PITCH + held, load(weights, slot + along_x[i, 2] + x))
                    held += min(LANES, width - x)
                    if held >= _RUN:
                        _sum_run(run, held, table, lanes, sums)
                        held = 0
        _sum_run(run, held, table, lanes, sums)
        scale = 1 / (sums[0] * math.sqrt(4 * math.pi)) if sums[0] > 0 else 0.0
        for coefficient in range(len(sums)):
            fod[coefficient, k, j, i], sums[coefficient] = sums[coefficient] * scale, 0
