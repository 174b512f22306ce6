"""Sums and means over the cells of a regular grid."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape, ceil_div
from fbdist.geometry.tiling import Tiling

_PIECE = 1024


def cell_sums(
    values: NDArray[Any], cell: Sequence[int], start: Sequence[int] = (0, 0, 0)
) -> NDArray[np.float64]:
    """Over the last axes, whose first voxel has the index `start`. Each sum runs in one order."""
    for axis, side, first in zip(range(-len(cell), 0), cell, start, strict=False):
        if side > 1:
            rows, lead = np.moveaxis(values, axis, 0), first % side
            sums = np.zeros_like(rows, np.float64, shape=(ceil_div(lead + len(rows), side), *rows.shape[1:]))
            for place in range(side):
                part = rows[(place - lead) % side :: side]
                sums[int(place < lead) :][: len(part)] += part
            values = np.moveaxis(sums, 0, axis)
    return values.astype(np.float64)


def cell_sizes(cells: Box, cell: Shape, shape: Shape) -> NDArray[np.int64]:
    """The voxels (z, y, x) in each of some cells; the volume's faces cut the last ones short."""
    axes = zip(cells.start, cells.stop, cell, shape, strict=True)
    z, y, x = np.ix_(*(np.minimum(side, n - side * np.arange(a, b)) for a, b, side, n in axes))
    return z * y * x


def cell_means(images: NDArray[Any], cell: tuple[int, int]) -> NDArray[np.float32]:
    """Of (..., y, x). A cell that the edge cuts short counts only the pixels that it has."""
    shape, sides = (1, images.shape[-2], images.shape[-1]), (1, *cell)
    return (cell_sums(images, cell) / cell_sizes(Box.of(shape).coarsened(sides), sides, shape)[0]).astype(
        np.float32
    )


def spread_over(values: NDArray[Any], cell: Shape, box: Box) -> NDArray[Any]:
    """For each voxel of a box the value of its cell. `values` are of the cells that cover the box."""
    axes = [2, 1, 0]
    # A product repeats a byte far faster than `take`.
    if values.itemsize == 1 and cell[2] in (2, 4, 8):
        words = values.view(np.uint8).astype(f"u{cell[2]}", order="C")
        words *= int.from_bytes(b"\1" * cell[2])
        first = box.start[axes.pop(0)] % cell[2]
        values = words.view(values.dtype)[..., first : first + box.shape[2]]
    for axis in axes:
        places = np.arange(box.start[axis], box.stop[axis]) // cell[axis]
        values = values.take(places - places[:1], axis)
    return values


def interpolated(values: NDArray[np.float32], cells: Box, cell: Shape, box: Box) -> NDArray[np.float32]:
    """For each voxel of a box, linearly between the middles of `cells`, and level beyond the last."""
    for axis in (2, 1, 0):
        if cell[axis] == 1:
            values = values.take(np.arange(box.start[axis], box.stop[axis]) - cells.start[axis], axis)
            continue
        below, rest = np.divmod(
            2 * np.arange(box.start[axis], box.stop[axis]) + 1 - cell[axis], 2 * cell[axis]
        )
        low, high = (values.take(below + n - cells.start[axis], axis, mode="clip") for n in (0, 1))
        high -= low
        high *= np.expand_dims(
            (rest / (2 * cell[axis])).astype(np.float32), [a for a in range(3) if a != axis]
        )
        values = np.add(low, high, out=low)
    return values


def overview_step(shape: Shape, side: int) -> int:
    """The least power of two that brings the rows and columns down to this side."""
    return 1 << (ceil_div(max(shape[1:]), side) - 1).bit_length()


def binned_plane(read: Callable[[Box], NDArray[Any]], shape: Shape, k: int, step: int) -> NDArray[np.float32]:
    """The `cell_means` of one slice of a volume, which is read piece by piece."""
    factor, side = (1, step, step), step * max(1, _PIECE // step)
    out = np.empty(Box.of((1, *shape[1:])).coarsened(factor).shape, np.float32)
    for box in Tiling((1, *shape[1:]), (1, side, side)):
        piece = read(box.in_slice(k))
        out[box.coarsened(factor).slices] = cell_means(piece, (step, step))
    return out[0]
