"""Cutting a volume into numbered blocks."""

import itertools
import math
from collections.abc import Callable, Iterator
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

    def grouped(self, group: Shape) -> "Tiling":
        """The tiling whose blocks are `group` of these."""
        return Tiling(self.shape, Box.of(self.block).scaled(group).shape)

    def within(self, box: Box) -> list[int]:
        """The numbers of the blocks that meet a box."""
        places = box.coarsened(self.block)
        ranges = map(range, places.start, places.stop)
        _, rows, columns = self.counts
        return [(k * rows + j) * columns + i for k, j, i in itertools.product(*ranges)]

    def group_for(self, most_groups: int, most_blocks: int) -> Shape:
        """Blocks along each side of a group: enough to make at most `most_groups`, if `most_blocks` allow.

        It depends on the counts of blocks alone, so tilings of cells and of their voxels agree.
        """
        group = [1, 1, 1]
        while math.prod(map(ceil_div, self.counts, group)) > most_groups:
            axis = min((n for n in (2, 1, 0) if group[n] < self.counts[n]), key=group.__getitem__)
            if math.prod(group) // group[axis] * (group[axis] + 1) > most_blocks:
                break
            group[axis] += 1
        return three(group)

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
    requested = (1 if flat else side, side, side)
    return three(
        u * max(1, min(round(w / u), ceil_div(n, u))) for n, w, u in zip(shape, requested, unit, strict=True)
    )


def halved_until(block: Shape, fits: Callable[[Shape], bool], least: int = 8) -> Shape:
    """A block whose longest side is halved until it fits, or is no longer than `least`."""
    sides = list(block)
    while not fits(three(sides)) and max(sides) > least:
        sides[sides.index(max(sides))] = (max(sides) + 1) // 2
    return three(sides)


def pieces(box: Box, block: Shape) -> list[Box]:
    """A box, cut where blocks that start at the volume's corner meet."""
    covering = box.coarsened(block)
    starts = map(three, itertools.product(*map(range, covering.start, covering.stop)))
    return [Box(start, three(n + 1 for n in start)).scaled(block).clipped(box) for start in starts]
