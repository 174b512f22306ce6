"""The scan's scalar maps and regions on the reference's grid."""

import re

import numpy as np

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box
from fbdist.job.section import suggestion
from fbdist.methods.binning import cell_sizes, cell_sums
from fbdist.reference.registration.blocks import LABEL, LIBRARY_BYTES, SCALAR
from fbdist.reference.registration.footprint import FOOTPRINT_BYTES, PIECE_VOXELS, Footprint, binning_blocks
from fbdist.reference.registration.space import Space
from fbdist.stages.draft import Draft
from fbdist.stages.regions.planner import plan_region
from fbdist.stages.sources import Region
from fbdist.storage.layer import Layer

_FINENESS = 6


class CarryMap(BlockStage):
    """The mean in each reference voxel, over the voxels that have a value."""

    task_bytes = LIBRARY_BYTES + FOOTPRINT_BYTES + 24 * PIECE_VOXELS

    def __init__(self, draft: Draft, space: Space, source: Layer) -> None:
        self.name, self.transform, self.source = space.name_of(source.name), space.transform, source
        self.target, self.tiling = (
            draft.folder.layer(self.name, space.grid, SCALAR).where(),
            binning_blocks(space.grid, source.grid),
        )
        self.reads, self.writes = [source, self.transform, *source.with_definition[1:]], [self.target]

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
    """The reference voxels in which at least half of what the scan holds is in the region."""

    task_bytes = CarryMap.task_bytes

    def __init__(self, draft: Draft, space: Space, name: str, region: Region) -> None:
        self.name, self.transform, self.region, self.scan = (
            name,
            space.transform,
            region,
            draft.grid,
        )
        self.target, self.tiling = (
            draft.folder.layer(self.name, space.grid, LABEL),
            binning_blocks(space.grid, draft.grid),
        )
        self.reads, self.writes, self.settings = (
            [*region.reads, self.transform],
            [self.target],
            region.settings,
        )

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
    draft: Draft, space: Space, names: list[str] | None, maps: dict[str, Layer]
) -> dict[str, Layer]:
    """Of the scan's `maps`, by name. Densities are in the reference already, where they are counted anew."""
    scalars = [name for name, m in maps.items() if m.encoding.kind == "scalar" and not m.encoding.channels]
    carried = {}
    for name in dict.fromkeys(names if names is not None else {"fa"}.intersection(scalars)):
        if name not in scalars:
            raise draft.error(
                f"{space.key}.maps", f'the job makes no scalar map "{name}". {suggestion(name, scalars)}'
            )
        if space.name_of(name) not in draft.maps:
            carried[name] = draft.add(CarryMap(draft, space, maps[name])).target
    return carried


def plan_carry_regions(draft: Draft, space: Space) -> dict[str, Layer]:
    layers = {}
    for number, (name, spec) in enumerate(draft.job.regions.items()):
        # A name that is unfit for a file gives way to the region's number.
        stem = f"_{name}" if re.fullmatch(r"[a-z0-9_-]{1,64}", name) else str(number)
        region = plan_region(draft, spec, f"regions.{name}")
        layers[name] = draft.add(CarryRegion(draft, space, space.name_of(f"region{stem}"), region)).target
    return layers
