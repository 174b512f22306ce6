"""Track density: how many streamlines pass through each voxel of a grid."""

from dataclasses import replace

import numpy as np

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box
from fbdist.geometry.extents import NOTHING, covering
from fbdist.geometry.grid import Grid
from fbdist.methods.bundles.voxels import count_visits, onto
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Encoding
from fbdist.storage.streamlines import PIECE_POINTS, StreamlineStore


def reached_by(store: StreamlineStore, grid: Grid) -> Box:
    """A box of voxels that holds all the streamlines, and is never empty."""
    found = covering(grid, replace(store.grid, rotation=grid.rotation), store.reached)
    return (found if found.size else NOTHING).grown((1, 1, 1)).clipped(grid.box)


class TrackDensity(BlockStage):
    """Writes the layer `name`. `grid` is any grid in the frame of the store's points."""

    def __init__(self, draft: Draft, name: str, store: StreamlineStore, grid: Grid) -> None:
        self.name, self.store = name, store
        self.layer = draft.folder.layer(name, grid, Encoding("uint32"))
        self.reads, self.writes = [store], [self.layer]
        self.tiling = draft.tiling(grid.shape, self._task_bytes, usual=draft.side_within(grid.shape, 64))
        self.task_bytes = self._task_bytes(self.tiling.block)
        # Until the streamlines are there, for `fbdist plan`.
        self.extent = draft.extent_on(grid) if store.grid == draft.grid else None

    def prepare(self) -> None:
        super().prepare()
        self.extent = self.layer.extent = reached_by(self.store, self.layer.grid)

    @staticmethod
    def _task_bytes(block: tuple[int, int, int]) -> int:
        return 20 * Box.of(block).size + 48 * PIECE_POINTS

    def process_block(self, box: Box) -> None:
        grid = self.layer.grid
        visits, last_visitor = np.zeros(box.shape, np.uint32), np.full(box.shape, -1, np.int64)
        low, high = grid.points_um([np.subtract(box.start[::-1], 0.51), np.subtract(box.stop[::-1], 0.49)])
        to = onto(grid, self.store.grid)
        for batch, ranks in self.store.near(low, high):
            for bundle in self.store.picked(batch, ranks):
                count_visits(bundle.points, bundle.offsets, bundle.seeds, to, box.start, visits, last_visitor)
        self.layer.write(box, visits)
