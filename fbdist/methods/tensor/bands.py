"""The compiled passes of the sampled tensor. `sampled.py` lays out their buffers.

A plane of gradients is made in bands of BAND rows. Each band is turned on its side for the filters along x,
so every filter runs across rows, and may be taken at any places at all.

The window makes GROUP outputs of BAND values at a time. Its eight sums fill both multiply-add units through
their latency of four cycles, and fit AVX2's 16 registers. The gradient's filters are folded about their
centre, which also makes the derivative of a flat region exactly zero.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.methods import simd
from fbdist.methods.simd import (
    LANES,
    LINE,
    WIDE,
    Floats,
    Offsets,
    Vec,
    fma,
    load_two,
    load_wide,
    store,
    where,
)
from fbdist.methods.tensor.eigen import solve, solve_in_plane, solve_shape
from fbdist.methods.tensor.passes import emit

BAND, GROUP = 2 * LANES, 4
#: The components of the tensor. The last is the share of the window whose gradients count.
XX, YY, XY, ZZ, XZ, YZ, SUPPORT = range(7)
COMPONENTS = 7
#: A gradient counts by half where this share of its Gaussian is ignored: 3.4 σ from a flat wall.
_HALVING_SHARE = 0.0003
#: With less support, a window holds only gradients that touch what is ignored.
LEAST_SUPPORT = 4e-7


class Voxels(NamedTuple):
    """A flat array under the name of its type, the others being empty, so that all share one compilation."""

    uint8: NDArray[np.uint8]
    uint16: NDArray[np.uint16]
    int16: NDArray[np.int16]
    float32: Floats
    #: Empty, or one where a voxel is ignored.
    ignored: NDArray[np.uint8]
    offset: np.float32
    gain: np.float32


class Lane(NamedTuple):
    """One axis of a tile: where the gradient is sampled, and how much each sample counts in each output."""

    smooth: Floats
    derive: Floats
    first_voxel: int
    voxels: int
    #: The offset of each voxel's plane, row or column, from `len(derive) − 1` before the first sample on.
    voxel_at: Offsets
    #: The place of each sample in `voxel_at`.
    centres: Offsets
    #: The offset of each sample's products.
    sample_at: Offsets
    outputs: int
    #: Of each group of outputs: its range of samples, and their weights [group][sample][output].
    starts: Offsets
    stops: Offsets
    weights: NDArray[np.float32]


class BandBuffers(NamedTuple):
    pitch: int  # of voxel rows
    channel: int  # of `along_z`
    component: int  # of `products`
    sheet_column: int
    ring_column: int
    line_pitch: int
    columns: int  # of BAND outputs
    rows: Floats  # [voxels, ignored][z][x]
    along_z: Floats  # [z sample][voxels, ignored][smoothed, derived][y][x]
    along_y: Floats  # [voxels, ignored][smoothed, derived in y, derived in z][LANES rows][x]
    turned: Floats  # [voxels, ignored][x][3][BAND rows]
    products: Floats  # [component][x sample][BAND rows]
    sheet: Floats  # [column][component][y sample in a ring][BAND], averaged in x
    ring: Floats  # [component][y][column][z sample in a ring][BAND], averaged in x and y
    lines: Floats  # [component][planes][x]


@step
def _convert(source: NDArray[Any], at: int, width: int, v: Voxels, target: Floats, apart: int) -> None:
    """A row as float32, with zero where it is ignored, and `apart` from it what is ignored.

    Its last vector is moved back, so that nothing past the row is read.
    """
    for n in range(0, width, BAND):
        i = min(n, width - BAND)
        value = (load_two(source, at + i) - v.offset) * v.gain
        if len(v.ignored):
            ignored = load_two(v.ignored, at + i)
            value = where(ignored > 0.0, 0.0, value)
            store(target, apart + i, ignored)
        store(target, i, value)


@step
def _fetch(source: NDArray[Any], at: int, width: int) -> None:
    for i in range(at, at + width, 4 * LINE // source.itemsize):
        simd.prefetch_far(source, i)


@step
def _convert_rows(
    source: NDArray[Any], v: Voxels, planes: Offsets, row: int, row_length: int, x: Lane, b: BandBuffers
) -> None:
    """One row of each plane. They lie too far apart for the processor to foresee the next."""
    for n in range(len(planes)):
        _fetch(source, planes[n] + row + row_length, x.voxels)
        _convert(source, planes[n] + row, x.voxels, v, b.rows[n * b.pitch :], len(b.rows) // 2)


@step
def _filter_rows(
    rows: Floats, centre: int, z: Lane, width: int, pitch: int, target: Floats, apart: int
) -> None:
    for i in range(0, width, BAND):
        at = centre * pitch + i
        smoothed = load_two(rows, at) * z.smooth[0]
        derived = smoothed - smoothed
        for k in range(1, len(z.derive)):
            above, below = load_two(rows, at + k * pitch), load_two(rows, at - k * pitch)
            smoothed, derived = (
                fma(z.smooth[k], above + below, smoothed),
                fma(z.derive[k], above - below, derived),
            )
        store(target, i, smoothed)
        store(target, apart + i, derived)


@kernel
def along_z(
    v: Voxels, row_length: int, first: int, stop: int, z: Lane, y: Lane, x: Lane, b: BandBuffers
) -> None:
    """Smooth and derive along z for the samples `first` to `stop`, reading their voxels once."""
    near = len(z.derive) - 1
    planes = z.voxel_at[z.centres[first] - near : z.centres[stop - 1] + near + 1]
    sources = 2 if len(v.ignored) else 1
    for j in range(y.voxels):
        row = (y.first_voxel + j) * row_length + x.first_voxel
        if len(v.uint8):
            _convert_rows(v.uint8, v, planes, row, row_length, x, b)
        elif len(v.uint16):
            _convert_rows(v.uint16, v, planes, row, row_length, x, b)
        elif len(v.int16):
            _convert_rows(v.int16, v, planes, row, row_length, x, b)
        else:
            _convert_rows(v.float32, v, planes, row, row_length, x, b)
        for n in range(sources):
            for plane in range(first, stop):
                centre = z.centres[plane] - z.centres[first] + near
                target = b.along_z[((plane - first) * sources + n) * 2 * b.channel + j * b.pitch :]
                _filter_rows(
                    b.rows[n * (len(b.rows) // 2) :], centre, z, x.voxels, b.pitch, target, b.channel
                )


@step
def _along_y(
    source: Floats, apart: int, y: Lane, centre: int, width: int, target: Floats, pitch: int
) -> None:
    for i in range(0, width, BAND):
        at = y.voxel_at[np.uint64(centre)] + i
        smoothed, gz = load_two(source, at) * y.smooth[0], load_two(source, at + apart) * y.smooth[0]
        gy = smoothed - smoothed
        for k in range(1, len(y.derive)):
            p, q = y.voxel_at[np.uint64(centre + k)] + i, y.voxel_at[np.uint64(centre - k)] + i
            above, below = load_two(source, p), load_two(source, q)
            smoothed, gy = fma(y.smooth[k], above + below, smoothed), fma(y.derive[k], above - below, gy)
            gz = fma(y.smooth[k], load_two(source, p + apart) + load_two(source, q + apart), gz)
        store(target, i, smoothed)
        store(target, i + LANES * pitch, gy)
        store(target, i + 2 * LANES * pitch, gz)


@step
def _along_x(turned: Floats, x: Lane, centre: int) -> tuple[Vec, Vec, Vec, Vec]:
    """The smoothed value and its gradient."""
    at, w = x.voxel_at[np.uint64(centre)], x.smooth[0]
    value, gy = load_two(turned, at) * w, load_two(turned, at + BAND) * w
    gx, gz = value - value, load_two(turned, at + 2 * BAND) * w
    for k in range(1, len(x.derive)):
        p, q, w = x.voxel_at[np.uint64(centre + k)], x.voxel_at[np.uint64(centre - k)], x.smooth[k]
        above, below = load_two(turned, p), load_two(turned, q)
        value, gx = fma(w, above + below, value), fma(x.derive[k], above - below, gx)
        gy = fma(w, load_two(turned, p + BAND) + load_two(turned, q + BAND), gy)
        gz = fma(w, load_two(turned, p + 2 * BAND) + load_two(turned, q + 2 * BAND), gz)
    return value, gx, gy, gz


@step
def _store_products(gx: Vec, gy: Vec, gz: Vec, products: Floats, at: int, apart: int) -> None:
    store(products, at + XX * apart, gx * gx)
    store(products, at + YY * apart, gy * gy)
    store(products, at + XY * apart, gx * gy)
    store(products, at + ZZ * apart, gz * gz)
    store(products, at + XZ * apart, gx * gz)
    store(products, at + YZ * apart, gy * gz)


@step
def _multiply(x: Lane, b: BandBuffers) -> None:
    for n in range(len(x.centres)):
        _, gx, gy, gz = _along_x(b.turned, x, x.centres[n])
        _store_products(gx, gy, gz, b.products, n * BAND, b.component)


@step
def _multiply_the_rest(x: Lane, b: BandBuffers) -> None:
    """As `_multiply`, for the mean of the voxels that are not ignored (Knutsson and Westin 1993).

    A wall is never outlined exactly, so a gradient also fades with the share of its reach that is ignored.
    Where that share is zero, the bits are those of `_multiply`.
    """
    ignored = b.turned[len(b.turned) // 2 :]
    for n in range(len(x.centres)):
        value, gx, gy, gz = _along_x(b.turned, x, x.centres[n])
        share, sx, sy, sz = _along_x(ignored, x, x.centres[n])
        counts = simd.where(share > 0.5, 0.0, fma(share, -2.0, 1.0)) / fma(share, 1 / _HALVING_SHARE, 1.0)
        per_rest = 1.0 / where(share > 0.5, 0.5, 1.0 - share)
        mean = value * per_rest
        gx, gy, gz = fma(mean, sx, gx), fma(mean, sy, gy), fma(mean, sz, gz)
        # Beside a hole in a flat region the two terms cancel, but for their rounding.
        rounding = where(share > 0.0, mean * mean * 1e-12, -1.0)
        weight = where(fma(gx, gx, fma(gy, gy, gz * gz)) > rounding, counts * per_rest, 0.0)
        _store_products(gx * weight, gy * weight, gz * weight, b.products, n * BAND, b.component)
        store(b.products, n * BAND + SUPPORT * b.component, counts * counts)


@step
def _window(source: Floats, base: int, lane: Lane, group: int, target: Floats, at: int, pitch: int) -> None:
    """A weight of zero changes no sum, so a value does not depend on the group that it falls in."""
    first, weights = lane.starts[np.uint64(group)], lane.weights[np.uint64(group)]
    value = load_two(source, base + lane.sample_at[np.uint64(first)])
    a = b = c = d = value - value
    for k in range(lane.stops[np.uint64(group)] - first):
        value = load_two(source, base + lane.sample_at[np.uint64(first + k)])
        a, b = fma(weights[k, 0], value, a), fma(weights[k, 1], value, b)
        c, d = fma(weights[k, 2], value, c), fma(weights[k, 3], value, d)
    store(target, at, a)
    store(target, at + pitch, b)
    store(target, at + 2 * pitch, c)
    store(target, at + 3 * pitch, d)


@step
def _average_in_x(x: Lane, components: Offsets, b: BandBuffers, slot: int) -> None:
    for component in components:
        for i in range(0, x.outputs, LANES):
            for m in range(i, min(i + LANES, x.outputs), GROUP):
                _window(b.products, component * b.component, x, m // GROUP, b.lines, (m - i) * BAND, BAND)
            at = (i // BAND * COMPONENTS + component) * b.sheet_column + slot + i % BAND
            simd.transpose(b.lines, 0, BAND, b.sheet, at, BAND)
            simd.transpose(b.lines, LANES, BAND, b.sheet, at + LANES * BAND, BAND)


@step
def _average_in_y(
    first: int, stop: int, y: Lane, x: Lane, components: Offsets, b: BandBuffers, slot: int
) -> None:
    pitch = b.columns * b.ring_column
    for column in range((x.outputs + BAND - 1) // BAND):
        for n, component in enumerate(components):
            base = (column * COMPONENTS + component) * b.sheet_column
            for group in range(first, stop):
                at = (n * len(y.starts) + group) * GROUP * pitch + column * b.ring_column + slot
                for row in range(GROUP, 2 * GROUP):
                    for line in range(0, BAND, LINE):
                        simd.prefetch(b.ring, at + row * pitch + line)
                _window(b.sheet, base, y, group, b.ring, at, pitch)


@kernel
def gather(first: int, stop: int, z: Lane, y: Lane, x: Lane, components: Offsets, b: BandBuffers) -> None:
    """Add the planes that `along_z` has made to the ring, as products averaged in x and y."""
    sources = 2 if components[-1] == SUPPORT else 1
    for plane in range(first, stop):
        averaged = 0
        for band in range(0, len(y.centres), BAND):
            end = min(band + BAND, len(y.centres))
            for square in range(band, end, LANES):
                for n in range(sources):
                    source = b.along_z[((plane - first) * sources + n) * 2 * b.channel :]
                    for j in range(square, min(square + LANES, end)):
                        target = b.along_y[(3 * n * LANES + j - square) * b.pitch :]
                        _along_y(source, b.channel, y, y.centres[j], x.voxels, target, b.pitch)
                for n in range(3 * sources):
                    at = n // 3 * (len(b.turned) // 2) + n % 3 * BAND + square - band
                    for i in range(0, x.voxels, LANES):
                        simd.transpose(
                            b.along_y, n * LANES * b.pitch + i, b.pitch, b.turned, at + i * 3 * BAND, 3 * BAND
                        )
            if sources == 2:
                _multiply_the_rest(x, b)
            else:
                _multiply(x, b)
            _average_in_x(x, components, b, y.sample_at[band])
            ready = averaged
            while ready < len(y.stops) and y.stops[ready] <= end:
                ready += 1
            _average_in_y(averaged, ready, y, x, components, b, z.sample_at[plane])
            averaged = ready


@step
def _tensor(lines: Floats, i: int, apart: int) -> tuple[Vec, Vec, Vec, Vec, Vec, Vec]:
    xx, yy, zz = (
        load_wide(lines, i + XX * apart),
        load_wide(lines, i + YY * apart),
        load_wide(lines, i + ZZ * apart),
    )
    xy, xz = load_wide(lines, i + XY * apart), load_wide(lines, i + XZ * apart)
    return xx, yy, zz, xy, xz, load_wide(lines, i + YZ * apart)


@step
def _store_all(values: tuple[Vec, ...], lines: Floats, at: int, apart: int) -> None:
    for n in range(len(values)):
        store(lines, at + n * apart, values[n])


@kernel
def _solve_row(
    lines: Floats, at: int, apart: int, width: int, kind: tuple[bool, bool, bool], per_gamma: float
) -> None:
    """From a row of tensors to direction, FA and confidence in the next rows, and then any shape."""
    is_flat, has_holes, with_shape = kind
    for i in range(at, at + width, WIDE):
        xx, yy, zz, xy, xz, yz = _tensor(lines, i, apart)
        if has_holes:
            counts = where(load_wide(lines, i + SUPPORT * apart) > LEAST_SUPPORT, 1.0, 0.0)
            xx, yy, zz, xy, xz, yz = (
                xx * counts,
                yy * counts,
                zz * counts,
                xy * counts,
                xz * counts,
                yz * counts,
            )
        if is_flat:
            x, y, fa, confidence = solve_in_plane(xx, yy, xy, per_gamma)
            _store_all((x, y, x - x, fa, confidence), lines, i + COMPONENTS * apart, apart)
        else:
            _store_all(solve(xx, yy, zz, xy, xz, yz, per_gamma), lines, i + COMPONENTS * apart, apart)
        if with_shape:
            _store_all(solve_shape(xx, yy, zz, xy, xz, yz), lines, i + (COMPONENTS + 5) * apart, apart)


@kernel
def finish(
    first: int,
    stop: int,
    z: Lane,
    y: Lane,
    x: Lane,
    components: Offsets,
    b: BandBuffers,
    kind: tuple[bool, bool, bool],
    per_gamma: float,
    units: Floats,
    out: NDArray[Any],
    more: Floats,
    corner: tuple[int, int],
) -> None:
    """Average along z and solve output planes `first` to `stop`, into `out`.

    `kind` says whether the scan is a single plane, whether something is ignored, and whether the shape is
    wanted. `more` gets any shape, and last, if it has a channel to spare, the support.
    """
    apart, pitch = len(b.lines) // (COMPONENTS + 12), b.line_pitch
    spare, spare_floats = np.empty(LANES, out.dtype), np.empty(LANES, np.float32)
    # The ring outgrows the cache, so each group asks for its share of the next row's.
    share = (b.ring_column // (LINE * ((stop - first + GROUP - 1) // GROUP)) + 1) * LINE
    for j in range(y.outputs):
        for n, component in enumerate(components):
            for column in range((x.outputs + BAND - 1) // BAND):
                base = ((n * len(y.starts) * GROUP + j) * b.columns + column) * b.ring_column
                for k in range(first, stop, GROUP):
                    ahead = base + b.columns * b.ring_column + (k - first) // GROUP * share
                    for line in range(ahead, ahead + share, LINE):
                        simd.prefetch_far(b.ring, line)
                    at = component * apart + (k - first) * pitch + column * BAND
                    _window(b.ring, base, z, k // GROUP, b.lines, at, pitch)
        for k in range(first, stop):
            at = (k - first) * pitch
            _solve_row(b.lines, at, apart, x.outputs, kind, per_gamma)
            for n in range(5):
                row = out[n, k, corner[0] + j][corner[1] :]
                emit(b.lines, at + (COMPONENTS + n) * apart, x.outputs, units[n], row, spare)
            for n in range(len(more)):
                source = COMPONENTS + 5 + n if kind[2] and n < 7 else SUPPORT
                floats = more[n, k, corner[0] + j][corner[1] :]
                emit(b.lines, at + source * apart, x.outputs, 1.0, floats, spare_floats)
