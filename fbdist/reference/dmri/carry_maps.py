"""The scan's scalar maps and regions on the MRI's grid."""

import re

import numpy as np

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.job.dmri import Dmri
from fbdist.job.section import suggestion
from fbdist.methods.binning import cell_sizes, cell_sums
from fbdist.reference.dmri.blocks import LABEL, LIBRARY_BYTES, SCALAR
from fbdist.reference.dmri.footprint import FOOTPRINT_BYTES, PIECE_VOXELS, Footprint, binning_blocks
from fbdist.stages.draft import Draft
from fbdist.stages.regions.planner import plan_region
from fbdist.stages.sources import Region
from fbdist.storage.layer import Layer
from fbdist.storage.transform import StoredTransform

_FINENESS = 6


class CarryMap(BlockStage):
    """The mean in each MRI voxel, over the voxels that have a value."""

    task_bytes = LIBRARY_BYTES + FOOTPRINT_BYTES + 24 * PIECE_VOXELS

    def __init__(self, draft: Draft, mri: Grid, transform: StoredTransform, source: Layer) -> None:
        self.name, self.transform, self.source = f"{source.name}_in_mri", transform, source
        self.target, self.tiling = (
            draft.folder.layer(self.name, mri, SCALAR).where(),
            binning_blocks(mri, source.grid),
        )
        self.reads, self.writes = [source, transform, *source.with_definition[1:]], [self.target]

    def process_block(self, box: Box) -> None:
        footprint = Footprint(self.source.grid, self.target.grid, box, self.transform.value, _FINENESS)
        totals = np.zeros((2, box.size))
        for piece, parts in footprint.pieces():
            values = self.source.known(piece)
            counted = np.isfinite(values)
            sums = [
                cell_sums(v, footprint.cell, piece.start) for v in (np.where(counted, values, 0), counted)
            ]
            for bins in parts:
                totals += [footprint.summed(bins, cells) for cells in sums]
        if totals[1].any():
            self.target.write(
                box, (totals[0] / np.maximum(totals[1], 1)).reshape(box.shape).astype(np.float32)
            )


class CarryRegion(BlockStage):
    """The MRI voxels in which at least half of what the scan holds is in the region."""

    task_bytes = CarryMap.task_bytes

    def __init__(
        self, draft: Draft, mri: Grid, transform: StoredTransform, name: str, region: Region
    ) -> None:
        self.name, self.transform, self.region, self.scan = (
            name,
            transform,
            region,
            draft.grid,
        )
        self.target, self.tiling = draft.folder.layer(self.name, mri, LABEL), binning_blocks(mri, draft.grid)
        self.reads, self.writes, self.settings = [*region.reads, transform], [self.target], region.settings

    def process_block(self, box: Box) -> None:
        footprint = Footprint(self.scan, self.target.grid, box, self.transform.value, _FINENESS)
        cell, inside = footprint.cell, np.zeros(box.size)
        for piece, parts in footprint.pieces():
            cells = piece.coarsened(cell)
            counts = self.region.on(self.scan.coarsened(cell), cells) * cell_sizes(
                cells, cell, self.scan.shape
            )
            for bins in parts:
                inside += footprint.summed(bins, counts)
        if inside.any():
            self.target.write(
                box, (inside >= np.maximum(footprint.counts / 2, 1)).reshape(box.shape).view(np.uint8)
            )


def plan_carry_maps(
    draft: Draft, job: Dmri, mri: Grid, transform: StoredTransform, maps: dict[str, Layer]
) -> dict[str, Layer]:
    """Of the scan's `maps`, by name. Densities are in the MRI already, where they are counted anew."""
    scalars = [name for name, m in maps.items() if m.encoding.kind == "scalar" and not m.encoding.channels]
    carried = {}
    for name in dict.fromkeys(job.maps if job.maps is not None else {"fa"}.intersection(scalars)):
        if name not in scalars:
            raise draft.error(
                "dmri.maps", f'the job makes no scalar map "{name}". {suggestion(name, scalars)}'
            )
        if f"{name}_in_mri" not in draft.maps:
            carried[name] = draft.add(CarryMap(draft, mri, transform, maps[name])).target
    return carried


def plan_carry_regions(draft: Draft, mri: Grid, transform: StoredTransform) -> dict[str, Layer]:
    layers = {}
    for number, (name, spec) in enumerate(draft.job.regions.items()):
        # A name that is unfit for a file gives way to the region's number.
        stem = f"_{name}" if re.fullmatch(r"[a-z0-9_-]{1,64}", name) else str(number)
        region = plan_region(draft, spec, f"regions.{name}")
        layers[name] = draft.add(CarryRegion(draft, mri, transform, f"region{stem}_in_mri", region)).target
    return layers
