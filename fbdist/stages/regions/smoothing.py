"""Closing, opening, shrinking and growing a region. The result is stored, as it is asked for many times."""

import numpy as np

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box, Shape, three
from fbdist.methods.morphology import dilated, eroded, reach
from fbdist.stages.draft import Draft
from fbdist.stages.modality import Stacking
from fbdist.stages.regions.extent import extent_of
from fbdist.stages.sources import Region
from fbdist.storage.layer import Encoding

_CHANGES = {"close": (dilated, eroded), "open": (eroded, dilated), "shrink": (eroded,), "grow": (dilated,)}


class Smooth(BlockStage):
    def __init__(self, draft: Draft, name: str, region: Region, radii_um: dict[str, float]) -> None:
        """`radii_um` are by the job's keys, in the order in which they apply."""
        self.name, self.region, self.grid = name, region, draft.grid
        self.layer = draft.folder.layer(f"work/{name}", draft.grid, Encoding("uint8", kind="label"))
        self.reads, self.writes = region.reads, [self.layer]
        named = {f"{key}_um": um for key, um in radii_um.items() if um or key in ("close", "open")}
        self.settings = {"region": region.settings} | named
        self.steps = [(change, um) for key, um in radii_um.items() if um for change in _CHANGES[key]]
        is_flat = draft.stacking is not Stacking.VOLUME
        self.voxel = (np.inf if is_flat else draft.grid.voxel_um[0], *draft.grid.voxel_um[1:])
        self.halo = three(
            map(sum, zip(*(reach(radius, self.voxel) for _, radius in self.steps), strict=True))
        )
        self.extent = self.layer.extent = extent_of(region, self.grid).grown(self.halo).clipped(self.grid.box)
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
