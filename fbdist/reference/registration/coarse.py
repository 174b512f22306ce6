"""A coarse copy of a volume: the mean of each cell."""

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling, pieces
from fbdist.methods.binning import cell_sizes, cell_sums
from fbdist.reference.registration.blocks import SCALAR
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Layer
from fbdist.storage.volume import Volume

#: The values that a task reads at once, and in all.
_PIECE, _TASK = 2**21, 2**27
COARSE_VOXELS = 2 * 10**6


def cube_of(voxels: int, shape: Shape) -> Shape:
    """Sides that are powers of two, for about so many voxels of a volume or of a section."""
    side = 2 ** int(np.log2(voxels) / (2 if shape[0] == 1 else 3))
    return 1 if shape[0] == 1 else side, side, side


class Coarsen(BlockStage):
    task_bytes = 32 * _PIECE

    def __init__(self, name: str, source: Volume, cell: Shape, target: Layer) -> None:
        self.name, self.source, self.cell, self.target = name, source, cell, target
        self.reads, self.writes, self.settings = [source], [target], {"cell": cell}
        channels, shape = target.encoding.channels or 1, target.grid.shape
        piece = cube_of(_PIECE // channels, shape)
        sides = zip(cube_of(_TASK // channels, shape), cell, piece, shape, strict=True)
        self.tiling = Tiling(shape, three(min(ceil_div(task, c), most, n) for task, c, most, n in sides))
        self.voxels = source.grid.box.size

    def process_block(self, box: Box) -> None:
        self.target.write(box, read_cell_means(self.source, self.cell, box, self.target.encoding.channels))


def read_cell_means(
    source: Volume, cell: Shape, box: Box, channels: int | None = None
) -> NDArray[np.float32]:
    """Of a box of cells, read a piece at a time."""
    sums = np.zeros((channels, *box.shape) if channels else box.shape)
    side = cube_of(_PIECE // (channels or 1), source.grid.coarsened(cell).shape)
    for piece in pieces(box.scaled(cell).clipped(source.grid.box), side):
        values = np.nan_to_num(source.read(piece), posinf=0, neginf=0)
        sums[(..., *piece.coarsened(cell).relative_to(box).slices)] += cell_sums(values, cell, piece.start)
    return (sums / cell_sizes(box, cell, source.grid.shape)).astype(np.float32)


def cell_for(grid: Grid, side_um: float) -> Shape:
    """The voxels that make one of this side, or of a longer if the image would be large."""
    cell = grid.whole_voxels(side_um)
    while grid.coarsened(cell).box.size > COARSE_VOXELS:
        cell = grid.whole_voxels(side_um := side_um * 1.1)
    return three(min(n, max(1, whole // 8)) for n, whole in zip(cell, grid.shape, strict=True))


def plan_coarse(draft: Draft, name: str, layer: str, source: Volume, side_um: float) -> Layer:
    """A copy to register on, with voxels of this side as far as a small image allows."""
    cell = cell_for(source.grid, side_um)
    coarse = draft.folder.layer(layer, source.grid.coarsened(cell), SCALAR)
    return draft.add(Coarsen(name, source, cell, coarse)).target
