"""Closing and opening a region. The result is stored, as its users ask for the same voxels many times."""

import numpy as np

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box, Shape, three
from fbdist.methods.morphology import dilated, eroded, reach
from fbdist.stages.draft import Draft
from fbdist.stages.modality import Stacking
from fbdist.stages.sources import Region
from fbdist.storage.layer import Encoding


class Smooth(BlockStage):
    def __init__(self, draft: Draft, name: str, region: Region, close_um: float, open_um: float) -> None:
        self.name, self.region, self.grid = name, region, draft.grid
        self.layer = draft.folder.layer(f"work/{name}", draft.grid, Encoding("uint8", kind="label"))
        self.reads, self.writes = region.reads, [self.layer]
        self.settings = {"region": region.settings, "close_um": close_um, "open_um": open_um}
        steps = [(dilated, close_um), (eroded, close_um), (eroded, open_um), (dilated, open_um)]
        self.steps = [(change, radius) for change, radius in steps if radius]
        is_flat = draft.stacking is not Stacking.VOLUME
        self.voxel = (np.inf if is_flat else draft.grid.voxel_um[0], *draft.grid.voxel_um[1:])
        self.halo = three(
            map(sum, zip(*(reach(radius, self.voxel) for _, radius in self.steps), strict=True))
        )
        self.tiling = draft.tiling(draft.grid.shape, self._task_bytes, flat=is_flat)
        self.task_bytes = self._task_bytes(self.tiling.block)

    def _task_bytes(self, block: Shape) -> int:
        return 20 * Box.of(map(min, Box.of(block).grown(self.halo).shape, self.grid.shape)).size

    def process_block(self, box: Box) -> None:
        around = box.grown(self.halo).clipped(self.grid.box)
        inside = self.region.on(self.grid, around)
        for change, radius in self.steps:
            inside = change(inside, radius, self.voxel)
        self.layer.write(box, inside[box.relative_to(around).slices].view(np.uint8))
