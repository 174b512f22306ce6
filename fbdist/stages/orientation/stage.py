"""Directions and their maps, by whichever method. Everything after this stage serves all modalities."""

import functools

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.directions import ComputedDirections, Directions, StoredDirections
from fbdist.stages.orientation.masking import removals
from fbdist.stages.orientation.method import DIRECTIONS, MASK, MaskedMethod, Method
from fbdist.stages.regions.presence import plan_region_checks
from fbdist.storage.layer import write_together
from fbdist.storage.tally import Tally


class Orient(BlockStage):
    name = "orientation"

    def __init__(self, draft: Draft, source: MaskedMethod) -> None:
        method, self.source = source.method, source
        self.directions = draft.folder.layer("directions", method.grid, DIRECTIONS)
        self.maps = [
            draft.folder.layer(name, method.grid, e) for name, e in (method.maps | {"mask": MASK}).items()
        ]
        for layer in self.maps:
            if layer.encoding.kind not in ("label", "axis"):
                layer.where(self.maps[-1])
        self.reads, self.writes, self.settings = source.reads, [self.directions, *self.maps], source.settings
        self.tiling = draft.tiling(
            method.grid.shape, self._task_bytes, _block_unit(draft, method), method.flat
        )
        self.task_bytes = self._task_bytes(self.tiling.block)

    def _task_bytes(self, block: Shape) -> int:
        return self.source.task_bytes(block, copies=3)  # the field, encoded, and on its way to the store

    def process_block(self, box: Box) -> Tally:
        field, tally = self.source.compute(box)
        if field is not None:
            maps = [(layer, field.maps[layer.name]) for layer in self.maps]
            write_together(box, [(self.directions, field.directions), *maps])
        return tally

    def findings(self, tally: Tally) -> list[str]:
        return fibre_findings(tally, self.directions.grid)

    def warnings(self, tally: Tally) -> list[str]:
        return fibre_warnings(tally, self.directions.grid)


def fibre_findings(tally: Tally, grid: Grid) -> list[str]:
    voxels, fibre = grid.box.size, tally["fibre voxels"]
    counted = f"{fibre:,} of {voxels:,} voxels ({fibre / voxels:.1%}) have a direction"
    return ["; ".join(filter(None, [counted, removals(tally, voxels)]))]


def fibre_warnings(tally: Tally, grid: Grid) -> list[str]:
    if tally["fibre voxels"]:
        return []
    return [
        f"No voxel is left: {removals(tally, grid.box.size)}. Loosen the condition that removed the most."
    ]


def _block_unit(draft: Draft, method: Method) -> Shape:
    """Whole FOD cells if they are small enough, so that the FOD stage reads each chunk once."""
    requested = draft.job.execution.block or 256
    cell = method.grid.whole_voxels(draft.job.fod.cell.um(draft.grid)) if draft.job.fod else (1, 1, 1)
    plain = 16 if requested >= 64 else 1
    depth, rows, columns = three(n if 1 < n <= requested // 2 else plain for n in cell)
    return 1 if method.flat or method.grid.shape[0] == 1 else depth, rows, columns


def plan_orientation(draft: Draft, source: MaskedMethod) -> Directions:
    method = source.method
    plan_region_checks(draft)
    if any(section and section.only for section in (draft.job.fod, draft.job.tracking)):
        task_bytes = functools.partial(source.task_bytes, copies=2)
        tiling = draft.tiling(method.grid.shape, task_bytes, _block_unit(draft, method), method.flat)
        directions: Directions = ComputedDirections(source, tiling.block)
    else:
        stage = draft.add(Orient(draft, source))
        tiling = stage.tiling
        directions = StoredDirections(stage.directions, tiling.block, stage.maps, method.flat)
    draft.facts |= {"block_vox": tiling.block, "blocks": len(tiling), "halo_vox": method.halo}
    draft.facts["halo_overhead"] = tiling.voxels_read(method.halo) / method.grid.box.size - 1
    return directions
