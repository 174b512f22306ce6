"""The 3D structure tensor of an array, streamed through cache-sized tiles.

A tile is a column of the array, long in z. Its planes pass through a ring that holds just the window's
depth, so the six tensor components never exist for the whole array. The window's three passes take about
half of the time, and the gradient and the eigen solve a sixth each.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape
from fbdist.geometry.tiling import Tiling
from fbdist.methods.field import DIRECTION_UNIT, FRACTION_UNIT
from fbdist.methods.simd import ROWS
from fbdist.methods.tensor import passes, tiles
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.plane import orient_plane, plane_working_bytes

#: The channel of FA in what `orient` returns.
FA = 3
#: What one counts as in each of its channels, when they are stored.
STORED_UNITS = np.array([DIRECTION_UNIT] * 3 + [FRACTION_UNIT] * 2, np.float32)


def orient(
    volume: NDArray[Any],
    scale: Scale,
    normalisation: Normalisation,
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
        return orient_plane(volume, scale, normalisation, gamma, keep, stride, stored)[channels]
    shape = Box.of(keep.shape).coarsened(stride).shape
    units = (STORED_UNITS if stored else np.ones_like(STORED_UNITS))[channels]
    out = np.empty((len(units), *shape), np.int16 if stored else np.float32)
    tile = tiles.tile_shape(shape, stride)
    buffers = tiles.allocate(tile, scale, stride)
    for box in Tiling(shape, tile):
        z, y, x = (
            tiles.axis_of(n, scale, volume.shape[n], keep.start[n], box, stride[n], buffers) for n in range(3)
        )
        converted, gathered = z.first_voxel, 0
        for first in range(0, z.outputs, tiles.BATCH):
            stop = min(first + tiles.BATCH, z.outputs)
            needed = passes.products_needed(z, stop)
            while gathered < needed:
                last = min(z.first_product + gathered + ROWS + len(z.derive) - 1, z.first_voxel + z.voxels)
                passes.convert(
                    volume, converted, last, y, x, normalisation.offset, normalisation.gain, buffers
                )
                passes.gather(gathered, z, y, x, buffers)
                converted, gathered = last, gathered + ROWS
            passes.finish(first, stop, z, y, x, buffers, 1 / gamma, units, out, box.start[1:])
    return out


def working_bytes(shape: Shape, scale: Scale, stride: Shape = (1, 1, 1)) -> int:
    """The memory that `orient` takes beside its input and its output of this shape."""
    deep = 4 * sum(tiles.layout(tiles.tile_shape(shape, stride), scale, stride)[1])
    return max(deep, plane_working_bytes(shape, scale, stride)) if shape[0] == 1 else deep


def _for_kernel(volume: NDArray[Any]) -> NDArray[Any]:
    """Contiguous, and in a type that Numba knows."""
    dtype = volume.dtype.newbyteorder("=")
    if dtype.kind not in "iu" and dtype != np.float32:
        dtype = np.dtype(np.float32 if dtype.itemsize < 4 else np.float64)
    return np.ascontiguousarray(volume, dtype)
