"""The 3D structure tensor of an array, streamed through cache-sized tiles.

A tile is a column of the array, long in z. Its planes pass through a ring that holds just the window's
depth, so the six tensor components never exist for the whole array.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape, ceil_div
from fbdist.geometry.tiling import Tiling
from fbdist.methods.field import DIRECTION_UNIT, FRACTION_UNIT
from fbdist.methods.simd import ROWS, WIDE, aligned_zeros, padded
from fbdist.methods.tensor import passes
from fbdist.methods.tensor.filters import Scale, derivative_taps, radius, smoothing_taps
from fbdist.methods.tensor.levels import Levels
from fbdist.methods.tensor.passes import Axis, Buffers
from fbdist.methods.tensor.plane import orient_plane, plane_working_bytes

#: A tile's greatest extent in y and x, and the planes solved together. They change speed, never a value.
TILE = (64, 256)
BATCH = 32
#: The channel of FA in what `orient` returns.
FA = 3


def orient(
    volume: NDArray[Any],
    scale: Scale,
    levels: Levels,
    gamma: float = 0.3,
    keep: Box | None = None,
    stride: Shape = (1, 1, 1),
    stored: bool = False,
    only_fa: bool = False,
) -> NDArray[Any]:
    """Direction x, y, z, FA and confidence as an array (5, z, y, x), at every `stride`-th voxel of `keep`.

    The array's faces count as the volume's, with nearest-value edges. So the values equal those of a larger
    volume wherever `keep` is at least `scale.halo` from a cut. They are float32, or with `stored` int16
    in the units of `methods.field`. With `only_fa` that is the one channel.
    """
    keep = keep or Box.of(volume.shape)
    volume = _for_kernel(volume)
    channels = slice(FA, FA + 1) if only_fa else slice(None)
    if len(volume) == 1:
        return orient_plane(volume, scale, levels, gamma, keep, stride, stored)[channels]
    shape = Box.of(keep.shape).coarsened(stride).shape
    units = np.array([DIRECTION_UNIT] * 3 + [FRACTION_UNIT] * 2 if stored else [1] * 5, np.float32)[channels]
    out = np.empty((len(units), *shape), np.int16 if stored else np.float32)
    tile = _tile_shape(shape, stride)
    buffers = _allocate(tile, scale, stride)
    for box in Tiling(shape, tile):
        z, y, x = (_axis(n, scale, volume.shape[n], keep.start[n], box, stride[n], buffers) for n in range(3))
        converted, gathered = z.first_voxel, 0
        for first in range(0, z.outputs, BATCH):
            stop = min(first + BATCH, z.outputs)
            needed = z.first_output + (stop - 1) * z.stride + len(z.window) - z.first_product
            while gathered < min(needed, z.products):
                last = min(z.first_product + gathered + ROWS + len(z.derive) - 1, z.first_voxel + z.voxels)
                passes.convert(volume, converted, last, y, x, levels.offset, levels.gain, buffers)
                passes.gather(gathered, z, y, x, buffers)
                converted, gathered = last, gathered + ROWS
            passes.finish(first, stop, z, y, x, buffers, 1 / gamma, units, out, box.start[1:])
    return out


def working_bytes(shape: Shape, scale: Scale, stride: Shape = (1, 1, 1)) -> int:
    """The memory that `orient` takes beside its input and its output of this shape."""
    deep = 4 * sum(_layout(_tile_shape(shape, stride), scale, stride)[1])
    return max(deep, plane_working_bytes(shape, scale, stride)) if shape[0] == 1 else deep


def _for_kernel(volume: NDArray[Any]) -> NDArray[Any]:
    """Contiguous, and in a type that Numba knows."""
    dtype = volume.dtype.newbyteorder("=")
    if dtype.kind not in "iu" and dtype != np.float32:
        dtype = np.dtype(np.float32 if dtype.itemsize < 4 else np.float64)
    return np.ascontiguousarray(volume, dtype)


def _tile_shape(shape: Shape, stride: Shape) -> Shape:
    """Tiles of about equal size, in whole groups of rows and whole vectors."""
    rows, columns = (
        min(n, ceil_div(ceil_div(n, ceil_div(n * s, most)), unit) * unit)
        for n, s, most, unit in zip(shape[1:], stride[1:], TILE, (ROWS, 16), strict=True)
    )
    return shape[0], rows, columns


def _layout(tile: Shape, scale: Scale, stride: Shape) -> tuple[list[int], list[int]]:
    """The pitches and the array sizes of `Buffers`, in its order."""
    rows, columns = (tile[n] * stride[n] + 2 * scale.halo[n] for n in (1, 2))
    window = radius(scale.rho_vox[0])
    pitch, ring_pitch = padded(max(columns, ceil_div(tile[2], WIDE) * WIDE)), padded(tile[2] - 16)
    plane = padded(rows * pitch)
    ring_planes = 2 * window + BATCH * stride[0] + ROWS
    voxel_planes = 2 * (scale.halo[0] - window) + ROWS
    sizes = [voxel_planes * plane, 2 * ROWS * plane, (3 * ROWS + 1) * pitch, 6 * plane, 6 * ROWS * pitch]
    return [pitch, plane, plane, ring_pitch, ring_planes], [*sizes, tile[1] * 6 * ring_planes * ring_pitch]


def _allocate(tile: Shape, scale: Scale, stride: Shape) -> Buffers:
    pitches, sizes = _layout(tile, scale, stride)
    return Buffers._make([*pitches, *map(aligned_zeros, sizes)])


def _axis(n: int, scale: Scale, length: int, keep_start: int, tile: Box, stride: int, b: Buffers) -> Axis:
    derive = derivative_taps(scale.sigma_vox[n], scale.voxel[n] / min(scale.voxel))
    smooth, window = smoothing_taps(scale.sigma_vox[n]), smoothing_taps(scale.rho_vox[n])
    smooth = np.pad(smooth, (0, len(derive) - len(smooth)))
    near, far = len(derive) - 1, len(window) - 1

    first = keep_start + tile.start[n] * stride
    stop = first + (tile.shape[n] - 1) * stride + 1
    p0, p1 = max(0, first - far), min(length, stop + far)
    v0, v1 = max(0, p0 - near), min(length, p1 + near)
    voxels = np.arange(p0 - near, p1 + near + ROWS, dtype=np.int64).clip(v0, v1 - 1)
    products = np.arange(first - far, stop + far + ROWS, dtype=np.int64).clip(p0, p1 - 1) - p0
    if n == 0:
        at = voxels % (len(b.voxels) // b.plane) * b.plane, products % b.ring_planes * b.ring_pitch
    else:
        at = (voxels - v0) * b.pitch, products * b.pitch
    return Axis(smooth, derive, window, v0, v1 - v0, p0, p1 - p0, first, tile.shape[n], stride, *at)
