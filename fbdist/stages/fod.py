"""The FOD and fibre density of each cell."""

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.tiling import Tiling
from fbdist.methods.field import FIBRE_MAPS
from fbdist.methods.fod import cell_fods
from fbdist.methods.harmonics import coefficient_count
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.directions import ComputedDirections, Directions
from fbdist.stages.orientation.sparse import SpreadDirections
from fbdist.stages.orientation.stage import fibre_findings, fibre_warnings
from fbdist.storage.layer import Encoding, write_together
from fbdist.storage.tally import Tally


class Fods(BlockStage):
    """Its blocks are counted in cells."""

    name = "fod"

    def __init__(self, draft: Draft, directions: Directions, cell: Shape, lmax: int) -> None:
        self.directions, self.cell, self.lmax = directions, cell, lmax
        grid, harmonics = (
            directions.grid.coarsened(cell),
            Encoding("float32", 1, coefficient_count(lmax), "harmonics"),
        )
        self.fod = draft.folder.layer("fod", grid, harmonics)
        self.density = draft.folder.layer("density", grid, Encoding("float32"))
        self.reads, self.writes = directions.reads, [self.fod, self.density]
        self.settings = {"cell": cell, "lmax": lmax, "directions": directions.settings}
        block = draft.tiling(directions.grid.shape, self._task_bytes, cell, directions.flat).block
        written = directions.block
        if isinstance(directions, SpreadDirections) and draft.fits(self._task_bytes(written)):
            block = three(
                max(n, most) if n % unit == 0 else most
                for n, most, unit in zip(written, block, cell, strict=True)
            )
        if all(side % n == 0 and side <= most for side, n, most in zip(written, cell, block, strict=True)):
            block = written
        self.tiling = Tiling(grid.shape, Box.of(block).coarsened(cell).shape)
        self.task_bytes = self._task_bytes(block)
        self.voxels = directions.grid.box.size
        extent = draft.extent_on(directions.grid)
        self.extent = self.fod.extent = self.density.extent = extent and extent.coarsened(cell)

    def count_outside(self, box: Box) -> Tally:
        found, grid = self.directions, self.directions.grid
        found = found.sampled if isinstance(found, SpreadDirections) else found
        if not isinstance(found, ComputedDirections):
            return {}
        return found.source.rule.count_outside(grid, box.scaled(self.cell).clipped(grid.box))

    def _task_bytes(self, block: Shape) -> int:
        read = three(map(min, block, self.directions.grid.shape))
        cells = Box.of(block).coarsened(self.cell).size
        fods = 3 * cells * self.fod.encoding.voxel_bytes
        if isinstance(self.directions, SpreadDirections):
            slots = (
                Box.of(map(min, self.cell, read)).coarsened(self.directions.sampled.stride).grown((1, 1, 1))
            )
            return self.directions.sparse_bytes(read) + 6 * cells * slots.size + fods
        return self.directions.task_bytes(read) + fods

    def fuses_with(self, host: BlockStage) -> bool:
        block = Box.of(self.tiling.block).scaled(self.cell).shape
        if isinstance(self.directions, SpreadDirections) and self.directions.layers:
            return host.writes_in_blocks(self.directions.layers["mask"], block, self.group)
        return len(self.reads) == 1 and host.writes_in_blocks(self.reads[0], block, self.group)

    def process_block(self, box: Box) -> Tally:
        voxels = box.scaled(self.cell).clipped(self.directions.grid.box)
        if isinstance(self.directions, SpreadDirections):
            found, tally = self.directions.sparse(voxels)
            if found is not None:
                write_together(
                    box,
                    list(zip((self.fod, self.density), found.cell_fods(self.cell, self.lmax), strict=True)),
                )
            return tally
        field, tally = self.directions.field(voxels, FIBRE_MAPS)
        if field is not None:
            directions = field.directions if field.weights is None else field.fibres
            fod, density = cell_fods(directions, self.cell, self.lmax, field.weights)
            write_together(box, [(self.fod, fod), (self.density, density)])
        return tally

    def findings(self, tally: Tally) -> list[str]:
        return fibre_findings(tally, self.directions.grid) if tally else []

    def warnings(self, tally: Tally) -> list[str]:
        return fibre_warnings(tally, self.directions.grid) if tally else []


def plan_fod(draft: Draft, directions: Directions) -> Fods | None:
    if (settings := draft.job.fod) is None:
        return None
    cell = draft.cell_of(settings.cell.um(draft.grid), directions.grid)
    fods = draft.add(Fods(draft, directions, cell, settings.lmax))
    draft.facts |= {"cell_vox": cell, "cell_um": fods.fod.grid.voxel_um, "cells": fods.fod.grid.shape}
    return fods
