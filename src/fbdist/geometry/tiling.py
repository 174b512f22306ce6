"""Cutting a volume into numbered blocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from fbdist.geometry.box import Box, Shape, ceil_div, three


@dataclass(frozen=True)
class Tiling:
    """Equal blocks in raster order. The last along each axis is cut short by the volume's face:

    |  block 0  |  block 1  | 2 |
    """

    shape: Shape
    block: Shape

    @property
    def counts(self) -> Shape:
        return three(map(ceil_div, self.shape, self.block))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __getitem__(self, index: int) -> Box:
        _, rows, columns = self.counts
        k, j, i = index // (rows * columns), index // columns % rows, index % columns
        return Box((k, j, i), (k + 1, j + 1, i + 1)).scaled(self.block).clipped(Box.of(self.shape))

    def __iter__(self) -> Iterator[Box]:
        return (self[index] for index in range(len(self)))

    def voxels_read(self, halo: Shape) -> int:
        """The voxels in all blocks together, each grown by the halo as far as the volume reaches."""
        return math.prod(
            sum(min(n, start + side + h) - max(0, start - h) for start in range(0, n, side))
            for n, side, h in zip(self.shape, self.block, halo, strict=True)
        )


def rounded_block(shape: Shape, side: int, unit: Shape = (1, 1, 1), flat: bool = False) -> Shape:
    """A block of about `side` voxels a side that holds whole `unit`s and overhangs by less than one.

    With `flat`, the block is one unit thick.
    """
    wish = (1 if flat else side, side, side)
    return three(
        u * max(1, min(round(w / u), ceil_div(n, u))) for n, w, u in zip(shape, wish, unit, strict=True)
    )
