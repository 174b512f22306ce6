"""How the 3D structure tensor cuts an array into tiles, and where a tile's values lie in its buffers."""

from typing import NamedTuple

import numpy as np

from fbdist.geometry.box import Box, Shape, ceil_div, round_up
from fbdist.methods.simd import LANES, LINE, ROWS, WIDE, Floats, Offsets, aligned_zeros, padded
from fbdist.methods.tensor.filters import Scale

#: A tile's greatest extent in y and x, and the planes solved together. They change speed, never a value.
TILE = (64, 256)
BATCH = 32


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
    #: The offset of each product plane, row or column, from the window's radius before the first output on.
    product_at: Offsets


class TileBuffers(NamedTuple):
    pitch: int  # of voxel, gradient and product rows
    plane: int  # of voxel planes
    component: int  # of products
    product_rows: int
    ring_pitch: int
    ring_planes: int
    voxels: Floats  # [z in a ring][y][x]
    along_z: Floats  # [smoothed, derived][ROWS planes][y][x]
    along_y: Floats  # [3][ROWS rows][x]
    products: Floats  # [6][y in a ring][x]
    lines: Floats  # [6][ROWS rows][x]
    turned: Floats  # [x][LANES rows]
    ring: Floats  # [y][6][z in a ring][x], smoothed in y and x


def tile_shape(shape: Shape, stride: Shape) -> Shape:
    """Tiles of about equal size, in whole vectors along y and x."""
    rows, columns = (
        min(n, round_up(ceil_div(n, ceil_div(n * s, most)), unit))
        for n, s, most, unit in zip(shape[1:], stride[1:], TILE, (LANES, LINE), strict=True)
    )
    return shape[0], rows, columns


def layout(tile: Shape, scale: Scale, stride: Shape) -> tuple[list[int], list[int]]:
    """The pitches and the array sizes of `TileBuffers`, in its order."""
    rows, columns = (tile[n] * stride[n] + 2 * scale.halo[n] for n in (1, 2))
    window = scale.window_radius[0]
    pitch = padded(max(round_up(columns, 2 * LANES), round_up(tile[2], WIDE)))
    ring_pitch = padded(tile[2] - LINE)  # its vectors are aligned, so none overhangs a cache line
    plane = padded(rows * pitch)
    ring_planes = 2 * window + BATCH * stride[0] + ROWS
    voxel_planes = 2 * (scale.halo[0] - window) + ROWS
    product_rows = 2 * scale.window_radius[1] + LANES * stride[1] + ROWS
    component = padded(product_rows * pitch)
    gradients = [voxel_planes * plane, 2 * ROWS * plane, (3 * ROWS + 1) * pitch, 6 * component]
    ring = round_up(tile[1], LANES) * 6 * ring_planes * ring_pitch
    pitches = [pitch, plane, component, product_rows, ring_pitch, ring_planes]
    return pitches, [*gradients, 6 * ROWS * pitch, LANES * pitch, ring]


def allocate(tile: Shape, scale: Scale, stride: Shape) -> TileBuffers:
    pitches, sizes = layout(tile, scale, stride)
    return TileBuffers._make([*pitches, *map(aligned_zeros, sizes)])


def axis_of(
    n: int, scale: Scale, length: int, keep_start: int, tile: Box, stride: int, b: TileBuffers
) -> Axis:
    smooth, derive, window = scale.taps(n)
    near, far = len(derive) - 1, len(window) - 1

    first = keep_start + tile.start[n] * stride
    stop = first + (tile.shape[n] - 1) * stride + 1
    p0, p1 = max(0, first - far), min(length, stop + far)
    v0, v1 = max(0, p0 - near), min(length, p1 + near)
    voxels = np.arange(p0 - near, p1 + near + ROWS, dtype=np.int64).clip(v0, v1 - 1)
    products = np.arange(first - far, stop + far + ROWS, dtype=np.int64).clip(p0, p1 - 1) - p0
    if n == 0:
        at = voxels % (len(b.voxels) // b.plane) * b.plane, products % b.ring_planes * b.ring_pitch
    elif n == 1:
        at = (voxels - v0) * b.pitch, products % b.product_rows * b.pitch
    else:
        at = voxels - v0, products * LANES
    return Axis(smooth, derive, window, v0, v1 - v0, p0, p1 - p0, first, tile.shape[n], stride, *at)
