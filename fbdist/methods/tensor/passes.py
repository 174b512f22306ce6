"""The compiled passes of the 3D structure tensor. `tiles.py` lays out their buffers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.methods import fir, simd
from fbdist.methods.simd import LANES, LINE, ROWS, WIDE, Floats, Vec, fma, load, load_two, load_wide, store
from fbdist.methods.tensor.eigen import solve
from fbdist.methods.tensor.tiles import Axis, TileBuffers


@step
def products_needed(axis: Axis, outputs: int) -> int:
    """How many products the windows of the first `outputs` cover."""
    last = axis.first_output + (outputs - 1) * axis.stride
    return min(last + len(axis.window) - axis.first_product, axis.products)


@kernel
def convert(
    volume: NDArray[Any], first: int, stop: int, y: Axis, x: Axis, offset: float, gain: float, b: TileBuffers
) -> None:
    """Bring planes `first` to `stop` into the voxel ring as float32, padded along x."""
    reach = len(x.derive) - 1
    lead = reach - (x.first_product - x.first_voxel)
    ring = len(b.voxels) // b.plane
    for k in range(first, stop):
        for j in range(y.voxels):
            source = volume[k, y.first_voxel + j][x.first_voxel : x.first_voxel + x.voxels]
            row = b.voxels[k % ring * b.plane + j * b.pitch :]
            target = row[lead:]
            for i in range(len(source)):
                target[i] = (np.float64(source[i]) - offset) * gain
            extend(row, 0, lead, x.voxels, x.products + 2 * reach)


@step
def extend(values: Floats, at: int, lead: int, count: int, width: int) -> None:
    """Repeat the first and last of `count` values, which start `lead` into a row of `width`."""
    left, right = values[at + lead], values[at + lead + count - 1]
    for i in range(lead):
        values[np.uint64(at + i)] = left
    for i in range(lead + count, width):
        values[np.uint64(at + i)] = right


@step
def _multiply(x: Axis, b: TileBuffers, row: int, at: int) -> None:
    """Finish the gradient of one row along x, and store its six products."""
    reach, g = len(x.derive) - 1, b.along_y
    for i in range(0, x.products, 2 * LANES):
        p = row * b.pitch + reach + i
        q, r = p + ROWS * b.pitch, p + 2 * ROWS * b.pitch
        gx = (load_two(g, p + 1) - load_two(g, p - 1)) * x.derive[1]
        gy = fma(x.smooth[1], load_two(g, q + 1) + load_two(g, q - 1), load_two(g, q) * x.smooth[0])
        gz = fma(x.smooth[1], load_two(g, r + 1) + load_two(g, r - 1), load_two(g, r) * x.smooth[0])
        for k in range(2, reach + 1):
            gx = fma(x.derive[k], load_two(g, p + k) - load_two(g, p - k), gx)
            gy = fma(x.smooth[k], load_two(g, q + k) + load_two(g, q - k), gy)
            gz = fma(x.smooth[k], load_two(g, r + k) + load_two(g, r - k), gz)
        store(b.products, at + i, gx * gx)
        store(b.products, at + i + b.component, gy * gy)
        store(b.products, at + i + 2 * b.component, gz * gz)
        store(b.products, at + i + 3 * b.component, gx * gy)
        store(b.products, at + i + 4 * b.component, gx * gz)
        store(b.products, at + i + 5 * b.component, gy * gz)


@step
def _products(first: int, y: Axis, x: Axis, b: TileBuffers, plane: int) -> None:
    """Add up to ROWS rows of products, from row `first` on, to their ring."""
    smoothed, derived = b.along_z[plane * b.plane :], b.along_z[(ROWS + plane) * b.plane :]
    width, group = x.products + 2 * (len(x.derive) - 1), ROWS * b.pitch
    centre = first + len(y.derive) - 1
    fir.smooth_rows(smoothed, y.voxel_at, centre, width, y.smooth, b.along_y, 0, b.pitch)
    fir.derive_rows(smoothed, y.voxel_at, centre, width, y.derive, b.along_y, group, b.pitch)
    fir.smooth_rows(derived, y.voxel_at, centre, width, y.smooth, b.along_y, 2 * group, b.pitch)
    for row in range(min(ROWS, y.products - first)):
        _multiply(x, b, row, (first + row) % b.product_rows * b.pitch)


@step
def _window_rows(
    source: Floats, axis: Axis, first: int, width: int, target: Floats, at: int, pitch: int
) -> None:
    """Average across rows or planes, for up to ROWS outputs from output `first` on."""
    centre = first * axis.stride + len(axis.window) - 1
    if axis.stride == 1:
        fir.smooth_rows(source, axis.product_at, centre, width, axis.window, target, at, pitch)
    else:
        for m in range(min(ROWS, axis.outputs - first)):
            row = centre + m * axis.stride
            fir.smooth_row(source, axis.product_at, row, width, axis.window, target, at + m * pitch)


@step
def _window_band(first: int, y: Axis, x: Axis, b: TileBuffers, slot: int) -> None:
    """Average LANES rows of outputs in y and x, into the ring.

    For x they are turned on their side: a filter along a row would load each value once for every tap.
    """
    column = b.ring_planes * b.ring_pitch
    for component in range(6):
        products = b.products[component * b.component :]
        for j in range(first, min(first + LANES, y.outputs), ROWS):
            _window_rows(products, y, j, x.products, b.lines, (j - first) * b.pitch, b.pitch)
        for i in range(0, x.products, LANES):
            simd.transpose(b.lines, i, b.pitch, b.turned, i * LANES, LANES)
        at = (first * 6 + component) * column + slot * b.ring_pitch
        for i in range(0, x.outputs, LANES):
            for row in range(LANES):
                simd.prefetch_far(b.ring, at + row * 6 * column + i + column)
            for m in range(i, min(i + LANES, x.outputs), ROWS):
                _window_rows(b.turned, x, m, LANES, b.lines, (m - i) * LANES, LANES)
            simd.transpose(b.lines, 0, LANES, b.ring, at + i, 6 * column)


@kernel
def gather(first: int, z: Axis, y: Axis, x: Axis, b: TileBuffers) -> None:
    """Add up to ROWS planes of products, from plane `first` on, to the ring, averaged in y and x."""
    centre, size = first + len(z.derive) - 1, y.voxels * b.pitch
    for at in range(0, size, b.pitch):
        row = b.voxels[at:]
        fir.smooth_rows(row, z.voxel_at, centre, b.pitch, z.smooth, b.along_z, at, b.plane)
        fir.derive_rows(row, z.voxel_at, centre, b.pitch, z.derive, b.along_z, ROWS * b.plane + at, b.plane)
    for plane in range(min(ROWS, z.products - first)):
        made = 0
        for j in range(0, y.outputs, LANES):
            while made < products_needed(y, min(j + LANES, y.outputs)):
                _products(made, y, x, b, plane)
                made += ROWS
            _window_band(j, y, x, b, (first + plane) % b.ring_planes)


@step
def _solved(lines: Floats, i: int, apart: int, per_gamma: float) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    xx, yy, zz = load_wide(lines, i), load_wide(lines, i + apart), load_wide(lines, i + 2 * apart)
    xy, xz = load_wide(lines, i + 3 * apart), load_wide(lines, i + 4 * apart)
    return solve(xx, yy, zz, xy, xz, load_wide(lines, i + 5 * apart), per_gamma)


@step
def _fetch(values: Floats, first: int, count: int) -> None:
    for at in range(first, first + count, LINE):
        simd.prefetch_far(values, at)


@step
def _fa_row(
    lines: Floats, at: int, apart: int, width: int, per_gamma: float, upcoming: Floats, share: int
) -> None:
    """As `_solve_row`, for FA alone in the first component. The compiler drops the rest of the solve."""
    for i in range(at, at + width, WIDE):
        _fetch(upcoming, (i - at) // WIDE * share, share)
        store(lines, i, _solved(lines, i, apart, per_gamma)[3])


@step
def _solve_row(
    lines: Floats, at: int, apart: int, width: int, per_gamma: float, upcoming: Floats, share: int
) -> None:
    """Replace the first five components of a row of tensors by direction, FA and confidence.

    Solving leaves the memory idle, so each turn also asks for `share` more values of what is `upcoming`.
    """
    for i in range(at, at + width, WIDE):
        _fetch(upcoming, (i - at) // WIDE * share, share)
        x, y, z, fa, confidence = _solved(lines, i, apart, per_gamma)
        store(lines, i, x)
        store(lines, i + apart, y)
        store(lines, i + 2 * apart, z)
        store(lines, i + 3 * apart, fa)
        store(lines, i + 4 * apart, confidence)


@step
def emit(lines: Floats, at: int, width: int, unit: float, row: NDArray[Any], spare: NDArray[Any]) -> None:
    whole = width - width % LANES
    for i in range(0, whole, LANES):
        store(row, i, load(lines, at + i) * unit)
    if whole < width:
        store(spare, 0, load(lines, at + whole) * unit)
        for i in range(width - whole):
            row[whole + i] = spare[i]


@kernel
def finish(
    first: int,
    stop: int,
    z: Axis,
    y: Axis,
    x: Axis,
    b: TileBuffers,
    per_gamma: float,
    units: Floats,
    out: NDArray[Any],
    corner: tuple[int, int],
) -> None:
    """Average along z and solve output planes `first` to `stop`, a y row at a time, while it is in cache.

    An `out` of one channel gets FA alone.
    """
    apart, spare = ROWS * b.pitch, np.empty(LANES, out.dtype)
    per_row, turns = 6 * b.ring_planes * b.ring_pitch, (x.outputs + WIDE - 1) // WIDE
    share = (per_row // (LINE * turns * (stop - first)) + 1) * LINE
    for j in range(y.outputs):
        for k in range(first, stop, ROWS):
            for component in range(6):
                column = b.ring[(j * 6 + component) * b.ring_planes * b.ring_pitch :]
                _window_rows(column, z, k, x.outputs, b.lines, component * apart, b.pitch)
            for m in range(min(ROWS, stop - k)):
                upcoming = b.ring[(j + 1) * per_row + (k + m - first) * turns * share :]
                if len(out) == 1:
                    _fa_row(b.lines, m * b.pitch, apart, x.outputs, per_gamma, upcoming, share)
                else:
                    _solve_row(b.lines, m * b.pitch, apart, x.outputs, per_gamma, upcoming, share)
                for channel in range(len(out)):
                    row = out[channel, k + m, corner[0] + j][corner[1] :]
                    emit(b.lines, channel * apart + m * b.pitch, x.outputs, units[channel], row, spare)
