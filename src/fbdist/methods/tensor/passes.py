"""The compiled passes of the 3D structure tensor. `volume.py` lays out their buffers and calls them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.methods import fir, simd
from fbdist.methods.compiled import kernel, step
from fbdist.methods.simd import LANES, ROWS, WIDE, Floats, Offsets, Vec, fma, load, load_wide, store
from fbdist.methods.tensor.eigen import solve


class Axis(NamedTuple):
    """One axis of a tile: its filters, and the three nested ranges that the passes work on.

    |        voxels        |
      |     products     |      voxels, less the gradient's radius
          |  outputs |          products, less the window's radius

    At a face of the array the outer ranges stop short, and the edge value stands in for the rest.
    """

    smooth: Floats
    derive: Floats
    window: Floats
    first_voxel: int
    voxels: int
    first_product: int
    products: int
    first_output: int
    outputs: int
    stride: int
    #: The offset of each voxel row or plane, from the gradient's radius before the first product on.
    voxel_at: Offsets
    #: The offset of each product row or plane, from the window's radius before the first output on.
    product_at: Offsets


class Buffers(NamedTuple):
    pitch: int  # of voxel, gradient and product rows
    plane: int  # of voxel planes
    component: int  # of product planes
    ring_pitch: int
    ring_planes: int
    voxels: Floats  # [z in a ring][y][x]
    along_z: Floats  # [smoothed, derived][ROWS planes][y][x]
    along_y: Floats  # [3][ROWS rows][x]
    products: Floats  # [6][y][x]
    lines: Floats  # [6][ROWS rows][x]
    ring: Floats  # [y][6][z in a ring][x], smoothed in y and x


@kernel
def convert(
    volume: NDArray[Any], first: int, stop: int, y: Axis, x: Axis, offset: float, gain: float, b: Buffers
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
def _multiply(x: Axis, b: Buffers, row: int, at: int) -> None:
    """Finish the gradient of one row along x, and store its six products."""
    reach, g = len(x.derive) - 1, b.along_y
    for i in range(0, x.products, LANES):
        p = row * b.pitch + reach + i
        q, r = p + ROWS * b.pitch, p + 2 * ROWS * b.pitch
        gx, gy, gz = simd.splat(0.0), load(g, q) * x.smooth[0], load(g, r) * x.smooth[0]
        for k in range(1, reach + 1):
            gx = fma(x.derive[k], load(g, p + k) - load(g, p - k), gx)
            gy = fma(x.smooth[k], load(g, q + k) + load(g, q - k), gy)
            gz = fma(x.smooth[k], load(g, r + k) + load(g, r - k), gz)
        store(b.products, at + i, gx * gx)
        store(b.products, at + i + b.component, gy * gy)
        store(b.products, at + i + 2 * b.component, gz * gz)
        store(b.products, at + i + 3 * b.component, gx * gy)
        store(b.products, at + i + 4 * b.component, gx * gz)
        store(b.products, at + i + 5 * b.component, gy * gz)


@step
def _products(y: Axis, x: Axis, b: Buffers, plane: int) -> None:
    smoothed, derived = b.along_z[plane * b.plane :], b.along_z[(ROWS + plane) * b.plane :]
    width, group = x.products + 2 * (len(x.derive) - 1), ROWS * b.pitch
    for j in range(0, y.products, ROWS):
        centre = j + len(y.derive) - 1
        fir.smooth_rows(smoothed, y.voxel_at, centre, width, y.smooth, b.along_y, 0, b.pitch)
        fir.derive_rows(smoothed, y.voxel_at, centre, width, y.derive, b.along_y, group, b.pitch)
        fir.smooth_rows(derived, y.voxel_at, centre, width, y.smooth, b.along_y, 2 * group, b.pitch)
        for row in range(min(ROWS, y.products - j)):
            _multiply(x, b, row, (j + row) * b.pitch)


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
def _window_plane(y: Axis, x: Axis, b: Buffers, slot: int) -> None:
    reach = len(x.window) - 1
    lead, span = reach - (x.first_output - x.first_product), (x.outputs - 1) * x.stride + 1
    for component in range(6):
        products = b.products[component * b.component :]
        for j in range(0, y.outputs, ROWS):
            _window_rows(products, y, j, x.products, b.lines, lead, b.pitch)
            rows = min(ROWS, y.outputs - j)
            for row in range(rows):
                extend(b.lines, row * b.pitch, lead, x.products, span + 2 * reach)
            for row in range(rows):
                centre, spare = row * b.pitch + reach, (ROWS + 1) * b.pitch
                at = (((j + row) * 6 + component) * b.ring_planes + slot) * b.ring_pitch
                if x.stride == 1:
                    fir.smooth_along(b.lines, centre, span, x.window, b.ring, at)
                else:
                    fir.smooth_along(b.lines, centre, span, x.window, b.lines, spare)
                    for i in range(x.outputs):
                        b.ring[np.uint64(at + i)] = b.lines[np.uint64(spare + i * x.stride)]


@kernel
def gather(first: int, z: Axis, y: Axis, x: Axis, b: Buffers) -> None:
    """Add up to ROWS planes of products, from plane `first` on, to the ring, averaged in y and x."""
    centre, size = first + len(z.derive) - 1, y.voxels * b.pitch
    for at in range(0, size, b.pitch):
        row = b.voxels[at:]
        fir.smooth_rows(row, z.voxel_at, centre, b.pitch, z.smooth, b.along_z, at, b.plane)
        fir.derive_rows(row, z.voxel_at, centre, b.pitch, z.derive, b.along_z, ROWS * b.plane + at, b.plane)
    for plane in range(min(ROWS, z.products - first)):
        _products(y, x, b, plane)
        _window_plane(y, x, b, (first + plane) % b.ring_planes)


@step
def _solved(lines: Floats, i: int, apart: int, per_gamma: float) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    xx, yy, zz = load_wide(lines, i), load_wide(lines, i + apart), load_wide(lines, i + 2 * apart)
    xy, xz = load_wide(lines, i + 3 * apart), load_wide(lines, i + 4 * apart)
    return solve(xx, yy, zz, xy, xz, load_wide(lines, i + 5 * apart), per_gamma)


@step
def _fa_row(lines: Floats, at: int, apart: int, width: int, per_gamma: float) -> None:
    """Replace the first component of a row of tensors by FA. The compiler drops the rest of the solve."""
    for i in range(at, at + width, WIDE):
        store(lines, i, _solved(lines, i, apart, per_gamma)[3])


@step
def _solve_row(lines: Floats, at: int, apart: int, width: int, per_gamma: float) -> None:
    """Replace the first five components of a row of tensors by direction, FA and confidence."""
    for i in range(at, at + width, WIDE):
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
    b: Buffers,
    per_gamma: float,
    units: Floats,
    out: NDArray[Any],
    corner: tuple[int, int],
) -> None:
    """Average along z and solve output planes `first` to `stop`, a y row at a time, while it is in cache.

    An `out` of one channel gets FA alone.
    """
    apart, spare = ROWS * b.pitch, np.empty(LANES, out.dtype)
    for j in range(y.outputs):
        for k in range(first, stop, ROWS):
            for component in range(6):
                column = b.ring[(j * 6 + component) * b.ring_planes * b.ring_pitch :]
                _window_rows(column, z, k, x.outputs, b.lines, component * apart, b.pitch)
            for m in range(min(ROWS, stop - k)):
                if len(out) == 1:
                    _fa_row(b.lines, m * b.pitch, apart, x.outputs, per_gamma)
                else:
                    _solve_row(b.lines, m * b.pitch, apart, x.outputs, per_gamma)
                for channel in range(len(out)):
                    row = out[channel, k + m, corner[0] + j][corner[1] :]
                    emit(b.lines, channel * apart + m * b.pitch, x.outputs, units[channel], row, spare)
