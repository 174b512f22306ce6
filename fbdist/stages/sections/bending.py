"""What is left between sections that lie in their rigid places: their stretching, and their tears."""

import bisect
from typing import Any

import numpy as np

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box
from fbdist.geometry.tiling import Tiling
from fbdist.methods.binning import cell_means
from fbdist.methods.planar.deformable import NODE_SPACING, with_turn
from fbdist.methods.planar.raster import Raster
from fbdist.methods.sections.chain import BEND_REACH, own_bend
from fbdist.methods.sections.pairs import LIKENESS_CELL, bend_between, damaged_cells, laid
from fbdist.stages.draft import Draft
from fbdist.stages.sections.placing import NEIGHBOURS, PlaceSections
from fbdist.storage.layer import Encoding, write_together


class CompareSections(BlockStage):
    """A task is a section. For each of its `partners` it stores the shifts (x, y) that lead to that one, and
    how alike the two then are."""

    name, may_group = "section_bends", False

    def __init__(self, draft: Draft, placed: PlaceSections) -> None:
        self.placed, overviews = placed, placed.overviews
        self.shifts, self.likeness = (
            draft.folder.layer(
                f"work/section_{name}",
                overviews.layer.grid.coarsened((1, side, side)),
                Encoding("float32", channels=each * NEIGHBOURS),
            )
            for name, side, each in (("shifts", NODE_SPACING, 2), ("likeness", LIKENESS_CELL, 1))
        )
        self.reads, self.writes = [*overviews.writes, placed.note], [self.shifts, self.likeness]
        self.tiling = Tiling(self.shifts.grid.shape, (1, *self.shifts.grid.shape[1:]))
        self.spacing, self.task_bytes = NODE_SPACING * overviews.step, 200 * overviews.pixels + 2**22
        self.voxels = placed.stack.picture.grid.box.size

    def create(self) -> None:
        for layer in self.layers_written:
            layer.create((1, *layer.grid.shape[1:]))

    def partners(self, k: int) -> list[int]:
        """The nearest sections before it, of those that matches tie it to."""
        places, present = self.placed.places, self.placed.present
        rank = bisect.bisect_left(present, k)
        nearby = reversed(present[max(0, rank - 2 * NEIGHBOURS) : rank])
        return [other for other in nearby if places[other].group == places[k].group][:NEIGHBOURS]

    def process_block(self, box: Box) -> None:
        k, places, overviews = box.start[0], self.placed.places, self.placed.overviews
        if not (partners := self.partners(k)):
            return
        shifts, likeness = (
            np.zeros((layer.encoding.channels or 1, 1, *layer.grid.shape[1:]), np.float32)
            for layer in self.layers_written
        )
        matrix = places[k].sources[0].matrix
        fixed, shared = laid(overviews.of(k), matrix), np.linalg.inv(places[k].pose) @ matrix
        for n, other in enumerate(partners):
            found, likeness[n] = bend_between(fixed, laid(overviews.of(other), places[other].pose @ shared))
            shifts[2 * n : 2 * n + 2, 0] = found.values
        write_together(box, [(self.shifts, shifts)])
        self.likeness.write(self.likeness.grid.box.in_slice(k), likeness)

    def _around(self, k: int, reach: int) -> tuple[list[int], dict[tuple[int, int], tuple[Any, Any]]]:
        """The sections of its group within so many of it, and the shifts and likeness of their pairs."""
        present, places = self.placed.present, self.placed.places
        rank = bisect.bisect_left(present, k)
        near = [
            n for n in present[max(0, rank - reach) : rank + reach + 1] if places[n].group == places[k].group
        ]
        shifts, likeness = (
            layer.read(Box((near[0], 0, 0), (near[-1] + 1, *layer.grid.shape[1:])))
            for layer in self.layers_written
        )
        return near, {
            (own, other): (shifts[2 * n : 2 * n + 2, own - near[0]], likeness[n, own - near[0]])
            for own in near
            for n, other in enumerate(self.partners(own))
            if other in near
        }

    def damage(self, k: int) -> float:
        """The share of a section that is unlike its two nearest neighbours, where those are alike."""
        near, pairs = self._around(k, NEIGHBOURS)
        start = max(0, min(near.index(k) - 1, len(near) - 3))
        others = [n for n in near[start : start + 3] if n != k]
        wanted = [(max(k, n), min(k, n)) for n in others] + [(others[-1], others[0])] if others else []
        if len(wanted) < 3 or not all(pair in pairs for pair in wanted):
            return 0.0
        maps = [pairs[pair][1] for pair in wanted]
        return float(damaged_cells(*maps).sum() / max(1, np.isfinite(maps[-1]).sum()))

    def warp(self, k: int, keeps_trend: bool) -> Raster:
        """The shifts and turn that undo a section's own stretching."""
        near, pairs = self._around(k, BEND_REACH)
        nodes = Raster(np.zeros((2, *self.shifts.grid.shape[1:]), np.float32), self.spacing)
        if pairs:
            shifts, likeness = (np.array(part, np.float64) for part in zip(*pairs.values(), strict=True))
            trust = (
                cell_means(np.nan_to_num(likeness).clip(0), (NODE_SPACING // LIKENESS_CELL,) * 2) ** 4 + 1e-3
            )
            nodes = nodes.holding(own_bend(near, k, list(pairs), shifts, trust, keeps_trend))
        return with_turn(nodes, self.placed.stack.frame.aspect)
