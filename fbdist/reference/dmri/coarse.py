"""A coarse copy of a volume: the mean of each cell."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.geometry.tiling import Tiling
from fbdist.storage.layer import Layer
from fbdist.storage.volume import Volume

#: The values that a task reads at once, and in all.
_PIECE, _TASK = 2**21, 2**27


def cell_sums(values: NDArray[Any], start: Shape, cell: Shape) -> NDArray[np.float64]:
    """Sums over the cells of (..., z, y, x), whose first voxel has the index `start`. NaN counts as zero."""
    values = np.nan_to_num(values, posinf=0, neginf=0) if values.dtype.kind == "f" else values
    for axis in (-1, -2, -3):
        edges = np.arange(-(start[axis] % cell[axis]), values.shape[axis], cell[axis]).clip(0)
        values = np.add.reduceat(values, edges, axis, np.float64) if cell[axis] > 1 else values
    return values.astype(np.float64)


def cell_sizes(cells: Box, cell: Shape, shape: Shape) -> NDArray[np.int64]:
    """The voxels (z, y, x) in each of some cells; the volume's faces cut the last ones short."""
    axes = zip(cells.start, cells.stop, cell, shape, strict=True)
    z, y, x = np.ix_(*(np.minimum(side, n - side * np.arange(a, b)) for a, b, side, n in axes))
    return z * y * x


def cube_of(voxels: int, shape: Shape) -> Shape:
    """Sides that are powers of two, for about so many voxels of a volume or of a section."""
    side = 2 ** int(np.log2(voxels) / (2 if shape[0] == 1 else 3))
    return 1 if shape[0] == 1 else side, side, side


def pieces(box: Box, block: Shape) -> list[Box]:
    """A box, cut where blocks that start at the volume's corner meet."""
    covering = box.coarsened(block)
    starts = (three(np.add(covering.start, index).tolist()) for index in np.ndindex(covering.shape))
    return [Box(start, three(n + 1 for n in start)).scaled(block).clipped(box) for start in starts]


class Coarsen(BlockStage):
    task_bytes = 32 * _PIECE

    def __init__(self, name: str, source: Volume, cell: Shape, target: Layer) -> None:
        self.name, self.source, self.cell, self.target = name, source, cell, target
        self.reads, self.writes, self.settings = [source], [target], {"cell": cell}
        channels, shape = target.encoding.channels or 1, target.grid.shape
        self.piece = cube_of(_PIECE // channels, shape)
        sides = zip(cube_of(_TASK // channels, shape), cell, self.piece, shape, strict=True)
        self.tiling = Tiling(shape, three(min(ceil_div(task, c), most, n) for task, c, most, n in sides))
        self.voxels = source.grid.box.size

    def process_block(self, box: Box) -> None:
        channels = self.target.encoding.channels
        sums = np.zeros((channels, *box.shape) if channels else box.shape)
        for piece in pieces(box.scaled(self.cell).clipped(self.source.grid.box), self.piece):
            cells = piece.coarsened(self.cell).relative_to(box)
            sums[(..., *cells.slices)] += cell_sums(self.source.read(piece), piece.start, self.cell)
        self.target.write(box, (sums / cell_sizes(box, self.cell, self.source.grid.shape)).astype(np.float32))
