"""Directions and their maps, by whichever method. Everything after this stage serves all modalities."""

import functools
import math
from collections.abc import Callable
from typing import Any

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.extents import covering
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.stages.draft import Draft
from fbdist.stages.orientation import narrowing
from fbdist.stages.orientation.directions import ComputedDirections, Directions, StoredDirections
from fbdist.stages.orientation.masking import removals
from fbdist.stages.orientation.method import DIRECTIONS, MASK, MaskedMethod, Method
from fbdist.stages.orientation.sparse import SparseMaskedMethod, samples_in
from fbdist.stages.regions.presence import plan_region_checks
from fbdist.storage import fresh, outbox
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import Layer, write_together
from fbdist.storage.record import Record
from fbdist.storage.tally import Tally

#: Only the scan is held at full size, and reading it is most of the work, so a larger block pays.
_SPARSE_SIDE = 384
_SMALL_SIDE = 128
#: With such a halo, cutting a thin rest off a scan costs more than a second worker saves.
_WIDE_HALO = 32


class Orient(BlockStage):
    name = "orientation"

    def __init__(self, draft: Draft, source: MaskedMethod) -> None:
        method, self.source = source.method, source
        self.directions = draft.folder.layer("directions", method.grid, DIRECTIONS)
        self.maps = [draft.folder.layer(name, method.grid, e) for name, e in method.maps.items()]
        self.maps.append(draft.folder.layer("mask", source.mask_grid, MASK))
        for layer in self.maps:
            if layer.encoding.kind not in ("label", "axis"):
                layer.where(self._defining)
        self.extent = draft.extent_on(method.grid)
        for layer in (self.directions, *self.maps):
            layer.extent = draft.extent_on(layer.grid)
        self.reads, self.writes, self.settings = source.reads, [self.directions, *self.maps], source.settings
        self.tiling = _tiling(draft, source, self._task_bytes)
        self.task_bytes = self._task_bytes(self.tiling.block)
        self.foundation, self.decisive_notes = narrowing.foundation_of(source)
        self.keeps = [draft.folder.layer(narrowing.PLACE, source.mask_grid, MASK)] * bool(source.rule.regions)
        self.earlier: narrowing.EarlierField | None = None

    def terms(self) -> Any:
        return super().terms() | narrowing.terms_of(self.source)

    def may_build_on(self, earlier: Record) -> bool:
        return narrowing.may_narrow(self.source, earlier)

    def build_on(self, folder: ResultFolder, earlier: Record) -> None:
        self.earlier = narrowing.EarlierField(folder, earlier, self.source)

    @property
    def _defining(self) -> Layer:
        return self.maps[-1]

    def _task_bytes(self, block: Shape) -> int:
        return self.source.task_bytes(block, copies=3)  # the field, encoded, and on its way to the store

    def count_outside(self, box: Box) -> Tally:
        grid = self.source.mask_grid
        return self.source.rule.count_outside(grid, box.scaled(self.source.stride).clipped(grid.box))

    def process_block(self, box: Box) -> Tally:
        with outbox.sending():
            tally = self._store(narrowing.recalling(self.source, self.earlier, self.keeps), box)
        return self.earlier.honest(tally) if self.earlier else tally

    def _store(self, source: Any, box: Box) -> Tally:
        field, tally = source.compute(box)
        if field is not None:
            maps = [(layer, field.maps[layer.name]) for layer in self.maps]
            write_together(box, [(self.directions, field.directions), *maps])
        return tally

    def findings(self, tally: Tally) -> list[str]:
        return fibre_findings(tally, self.source.mask_grid)

    def warnings(self, tally: Tally) -> list[str]:
        return fibre_warnings(tally, self.source.mask_grid)


class OrientSparsely(Orient):
    """Its blocks are counted in samples. The mask's are as many, and larger."""

    source: SparseMaskedMethod

    @property
    def _defining(self) -> Layer:
        return next(layer for layer in self.maps if layer.name == "fa")

    def tiling_of(self, layer: Layer) -> Tiling:
        stride = self.directions.grid.stride_over(layer.grid)
        return Tiling(layer.grid.shape, Box.of(self.tiling.block).scaled(stride).shape)

    def prepare(self) -> None:
        self.voxels = self.source.mask_grid.box.size

    def _store(self, source: SparseMaskedMethod, box: Box) -> Tally:
        found, tally = source.sparse(source.lattice.voxels_of(box))
        if found is not None:
            field, (*maps, mask) = samples_in(found, box), self.maps
            # Fused FODs also need the first samples of the next blocks, which may not be stored yet.
            fresh.note((self.directions.array_location, found.samples), found.field.directions)
            write_together(
                box, [(self.directions, field.directions), *((m, field.maps[m.name]) for m in maps)]
            )
            mask.write(found.voxels, found.mask)
        return tally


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


def _tiling(draft: Draft, source: MaskedMethod, task_bytes: Callable[[Shape], int]) -> Tiling:
    method, grid, stride = source.method, source.mask_grid, source.stride
    if grid == method.grid:
        unit, usual = _block_unit(draft, method), draft.side_within(grid.shape, _SMALL_SIDE)
        return draft.tiling(grid.shape, task_bytes, unit, method.flat, usual)
    usual = draft.side_within(grid.shape, _SMALL_SIDE, _SPARSE_SIDE)

    def bytes_for(voxels: Shape) -> int:
        return task_bytes(Box.of(voxels).coarsened(stride).shape)

    # As far as they fit: whole cells and whole voxels of the pyramids, which can then be fused.
    requested = draft.job.execution.block or usual
    cell = draft.cell_of(draft.job.fod.cell.um(draft.grid), grid) if draft.job.fod else (1, 1, 1)
    halved = three(16 * s if n > 1 else 1 for s, n in zip(stride, grid.shape, strict=True))
    units = (three(map(math.lcm, *pair)) for pair in ((cell, halved), (cell, stride), (halved, stride)))
    unit = next((u for u in units if max(u) <= requested and draft.fits(bytes_for(u))), stride)
    block = draft.tiling(grid.shape, bytes_for, unit, usual=usual).block
    whole = grid.box.coarsened(unit).scaled(unit).shape
    is_wide = max(Box.of(method.halo).scaled(stride).shape) >= _WIDE_HALO and not draft.job.execution.block
    if is_wide and 1 < min(whole) <= max(whole) <= 1.5 * _SPARSE_SIDE and draft.fits(bytes_for(whole)):
        block = whole
    return Tiling(method.grid.shape, Box.of(block).coarsened(stride).shape)


def plan_orientation(draft: Draft, source: MaskedMethod) -> Directions:
    method = source.method
    if (extent := source.rule.extent(source.mask_grid)) != source.mask_grid.box:
        draft.extent = covering(draft.grid, source.mask_grid, extent, extend=True)
    if draft.window and (samples := draft.extent_on(method.grid)):
        for confine in draft.confinable:
            confine(covering(draft.grid, method.grid, samples.grown(method.halo)))
    plan_region_checks(draft)
    if any(section and section.only for section in (draft.job.fod, draft.job.tracking)):
        task_bytes = functools.partial(source.task_bytes, copies=2)
        tiling = _tiling(draft, source, task_bytes)
        directions: Directions = ComputedDirections(source, tiling.block)
        draft.unstored[Orient.name] = source.settings
    else:
        stage = draft.add(
            (OrientSparsely if isinstance(source, SparseMaskedMethod) else Orient)(draft, source)
        )
        tiling = stage.tiling
        directions = StoredDirections(stage.directions, tiling.block, stage.maps, method.flat)
    block, halo = (Box.of(sides).scaled(source.stride).shape for sides in (tiling.block, method.halo))
    blocks = (draft.extent_on(method.grid) or method.grid.box).coarsened(tiling.block).size
    draft.facts |= {"block_vox": block, "blocks": blocks, "halo_vox": halo}
    draft.facts["halo_overhead"] = tiling.voxels_read(method.halo) / method.grid.box.size - 1
    return directions
