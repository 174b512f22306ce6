"""The atlas's labels and sides as one volume of codes, and that volume seen through the transform.

A code is twice the structure's place in the tree, counted from 1, plus 1 on the right. Zero is outside.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, Item
from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.structures import Tree
from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.reference.registration.lookup import LOOKUP_BYTES, looked_up
from fbdist.reference.registration.space import Space
from fbdist.stages.draft import Draft
from fbdist.stages.regions.sampling import sample
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.tally import Tally
from fbdist.storage.volume import Volume

SIDES = ("left", "right")
#: What a result keeps to look structures up by, beside the codes and the transform.
NOTE = "anatomy"
#: Halves that differ by more are not taken for the hemispheres.
_MOST_IMBALANCE = 0.04
_LEAST_DIVISION = 0.005


def code_count(tree: Tree) -> int:
    return 2 * len(tree.structures) + 2


def by_code(values: Sequence[Any], dtype: Any) -> NDArray[Any]:
    """From a value for each structure, that of each code."""
    return np.repeat(np.array([0, *values], dtype), 2)


def divisions_of(codes: NDArray[Any], tree: Tree) -> NDArray[np.intp]:
    """Numbers each voxel by the smallest structure around it that is no small part of the brain."""
    sizes, own = Counter[int](), np.bincount(codes.ravel() // 2)[1:]
    for structure, voxels in zip(tree.structures, own.tolist(), strict=False):
        sizes.update(dict.fromkeys(structure.path, voxels))
    least = _LEAST_DIVISION * own.sum()
    ids = [next((id for id in s.path[::-1] if sizes[id] >= least), s.path[0]) for s in tree.structures]
    return np.unique(by_code(ids, np.int64), return_inverse=True)[1][codes]


def cubes_of(grid: Grid) -> Tiling:
    return Tiling(grid.shape, three(min(128, n) for n in grid.shape))


class Encode(BlockStage):
    name, task_bytes, may_refuse = "atlas_codes", 48 * 128**3, True

    def __init__(
        self, draft: Draft, tree: Tree, labels: Volume, sides: Volume | None, file: Location
    ) -> None:
        self.tree, self.labels, self.sides, self.file = tree, labels, sides, file
        self.codes = draft.folder.layer("atlas/codes", labels.grid, Encoding("uint16", kind="label"))
        self.counts, self.tiling = draft.folder.note("atlas_voxels"), cubes_of(labels.grid)
        self.reads, self.writes = [tree, labels, *filter(None, [sides])], [self.codes, self.counts]

    def process_block(self, box: Box) -> Tally:
        ids = np.array([0, *(structure.id for structure in self.tree.structures)])
        order, labels = np.argsort(ids), self.labels.read(box)
        places = order[np.searchsorted(ids[order], labels).clip(max=len(ids) - 1)]
        if len(unknown := labels[ids[places] != labels]):
            raise InputError(
                f"atlas: {self.file} holds the label {unknown[0]}, which {self.tree.location} does not list. "
                "Give the tree that belongs to these labels."
            )
        codes = ((2 * places + self._is_right(box)) * (places > 0)).astype(np.uint16)
        self.codes.write(box, codes)
        return {"voxels": np.bincount(codes.ravel(), minlength=code_count(self.tree))}

    def _is_right(self, box: Box) -> NDArray[np.bool_]:
        grid = self.labels.grid
        if self.sides:
            return np.asarray(
                sample(self.sides.grid, self.sides.read, self.sides.dtype, grid, box, True) == 2
            )
        steps = zip(np.ogrid[box.slices], grid.shape, grid.affine_mm[0, 2::-1], strict=True)
        return np.asarray(sum((index - (n - 1) / 2) * step for index, n, step in steps) >= 0)

    def finish(self, tally: Tally) -> None:
        left, right = tally["voxels"][2:].reshape(-1, 2).sum(0)
        if not left + right:
            raise InputError(f"atlas: {self.file} is empty: all its voxels are 0. Give a volume of labels.")
        self.counts.write(tally["voxels"].tolist())
        super().finish(tally)

    def warnings(self, tally: Tally) -> list[str]:
        left, right = tally["voxels"][2:].reshape(-1, 2).sum(0)
        if abs(left - right) <= _MOST_IMBALANCE * (left + right) * (5 if self.sides else 1):
            return []
        return [
            f"The atlas has {left / (left + right):.0%} of its brain on the left, so its midline may be "
            "misplaced. Give atlas.sides, with 1 on the left and 2 on the right."
        ]


@dataclass(frozen=True)
class CodesInScan:
    """A volume that is never stored: the code at each cell of the scan, a quarter of an atlas voxel wide."""

    codes: Layer
    space: Space
    #: Nonzero where the scan holds the sample.
    held: Layer
    grid: Grid
    #: The only side that the scan holds.
    side: str | None

    @property
    def location(self) -> Location:
        return self.codes.location

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.codes.dtype

    @property
    def reads(self) -> list[Item]:
        return [self.codes, self.space.transform, self.held]

    @property
    def settings(self) -> Any:
        return [self.grid.to_json(), self.side]

    def read(self, box: Box) -> NDArray[np.uint16]:
        codes = looked_up(self.codes, self.space, self.grid, box, in_scan=True)
        codes *= sample(self.held.grid, self.held.read, self.held.dtype, self.grid, box, True)
        return codes * (codes % 2 == SIDES.index(self.side)) if self.side else codes

    def at(self, grid: Grid) -> "CodesInScan":
        """With the voxels of another grid as its cells."""
        return replace(self, grid=grid)

    def on(self, grid: Grid, box: Box, table: NDArray[Any] | None = None) -> NDArray[Any]:
        """The codes on any grid of the scan, or their entries in a table."""
        if table is None:
            return sample(self.grid, self.read, self.dtype, grid, box, True)
        return sample(self.grid, lambda cells: table[self.read(cells)], table.dtype, grid, box, True)


class Coverage(BlockStage):
    """Counts the atlas's voxels that the scan holds."""

    name, task_bytes = "atlas_coverage", LOOKUP_BYTES + 24 * 128**3

    def __init__(self, draft: Draft, tree: Tree, source: CodesInScan) -> None:
        self.source, self.count, self.scan = source, code_count(tree), draft.grid
        self.counts, self.tiling = draft.folder.note(self.name), cubes_of(source.codes.grid)
        self.reads, self.writes = source.reads, [self.counts]

    def process_block(self, box: Box) -> Tally:
        source = self.source
        codes, held = (
            source.codes.read(box),
            looked_up(source.held, source.space, source.codes.grid, box, False),
        )
        return {"voxels": np.bincount(codes[held > 0], minlength=self.count)}

    def finish(self, tally: Tally) -> None:
        self.counts.write(tally["voxels"].tolist())


class StoreStructures(BlockStage):
    """The labels and sides on the scan, at the atlas's resolution, to look at and to export."""

    name, task_bytes, version = "atlas_labels", LOOKUP_BYTES + 24 * 128**3, 2

    def __init__(self, draft: Draft, tree: Tree, source: CodesInScan) -> None:
        grid = draft.grid.coarsened(draft.grid.whole_voxels(source.codes.grid.vox_um))
        self.source, self.ids = source, by_code([structure.id for structure in tree.structures], np.uint32)
        self.structures = draft.folder.layer("structures", grid, Encoding("uint32", kind="label"))
        self.hemispheres = draft.folder.layer("hemispheres", grid, Encoding("uint8", kind="label"))
        self.tree, self.note = tree, draft.folder.note(NOTE)
        self.reads, self.writes = source.reads, [self.structures, self.hemispheres, self.note]
        self.tiling, self.settings = cubes_of(grid), source.settings

    def process_block(self, box: Box) -> None:
        codes = self.source.at(self.structures.grid).read(box)
        self.structures.write(box, self.ids[codes])
        self.hemispheres.write(box, ((1 + codes % 2) * (codes > 0)).astype(np.uint8))

    def finish(self, tally: Tally) -> None:
        cells, side = self.source.grid.to_json(), self.source.side
        self.note.write({"structures": self.tree.structures, "cells": cells, "side": side})
        super().finish(tally)
