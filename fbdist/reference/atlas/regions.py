"""Regions and the nodes of a connectome, by the names of structures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item, Stage
from fbdist.errors import InputError
from fbdist.files.tables import write_table
from fbdist.formats.structures import Structure, Tree
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.job.analysis import Connectome
from fbdist.job.regions import Conditions
from fbdist.reference.atlas.codes import SIDES, CodesInScan, by_code, code_count
from fbdist.stages.analysis.connectivity import MOST_LABELS
from fbdist.stages.draft import Draft
from fbdist.stages.sources import Nodes, Region
from fbdist.storage.note import Note


@dataclass(frozen=True, eq=False)
class ByStructure:
    """Gives each voxel the entry of its code in a table."""

    codes: CodesInScan
    table: NDArray[Any]
    chosen: Any

    @property
    def reads(self) -> Sequence[Item]:
        return self.codes.reads

    @property
    def settings(self) -> Any:
        return [self.chosen, self.codes.settings]

    def on(self, grid: Grid, box: Box) -> NDArray[Any]:
        return self.codes.on(grid, box, self.table)


def _on_side(tree: Tree, side: str | None) -> NDArray[np.bool_]:
    codes = np.arange(code_count(tree))
    return codes % 2 == SIDES.index(side) if side else codes >= 0


def region_of(tree: Tree, codes: CodesInScan, ids: list[int], side: str | None) -> ByStructure:
    """Some structures with their descendants, or else the whole brain."""
    inside = by_code([not ids or any(id in s.path for id in ids) for s in tree.structures], bool)
    return ByStructure(codes, inside & _on_side(tree, side) & _on_side(tree, codes.side), [ids, side])


def region_named(tree: Tree, codes: CodesInScan, name: str, others: Sequence[str]) -> ByStructure:
    """See `Tree.find_with_side`."""
    structure, side = tree.find_with_side(name, others)
    return region_of(tree, codes, [structure.id] if structure else [], side)


class ListNodes(Stage):
    """Those that have voxels in the atlas, so that every animal's matrix has the same rows."""

    name, may_refuse = "labels", True

    def __init__(self, draft: Draft, tree: Tree, labels: ByStructure, voxels: Note) -> None:
        self.tree, self.labels, self.counts = tree, labels.table, voxels
        self.note, self.table = draft.folder.note("labels"), draft.folder / "tables/connectivity_nodes.csv"
        self.reads, self.writes, self.settings = [voxels], [self.note, self.table], labels.chosen

    def process(self, payload: int) -> None:
        found = set(self.labels[np.flatnonzero(self.counts.value)].tolist())
        nodes = [node for node in _nodes_of(self.tree) if node[0] in found]
        if not 0 < len(nodes) <= MOST_LABELS:
            raise InputError(
                f"analysis.connectivity: gives {len(nodes):,} nodes with voxels in the atlas, where 1 to "
                f"{MOST_LABELS:,} will do. Choose other structures, or another depth."
            )
        self.note.write([label for label, *_ in nodes])
        rows = ([label, s.id, s.acronym, s.name, side] for label, s, side in nodes)
        write_table(self.table, ["label", "id", "acronym", "name", "hemisphere"], rows)


def _nodes_of(tree: Tree) -> list[tuple[int, Structure, str]]:
    """A node's label is its structure's id, negative on the left."""
    return [
        (sign * s.id, s, side) for sign, side in zip((-1, 1), SIDES, strict=True) for s in tree.structures
    ]


@dataclass(frozen=True)
class NamedAnatomy:
    draft: Draft
    tree: Tree
    codes: CodesInScan
    #: How many voxels the atlas has of each code.
    voxels: Note

    def _chosen(self, spec: Conditions, key: str) -> list[int]:
        try:
            return sorted({self.tree.find(wanted).id for wanted in spec.structure or []})
        except LookupError as error:
            raise self.draft.error(f"{key}.structure", str(error)) from None

    def region(self, spec: Conditions, key: str) -> Region:
        return region_of(self.tree, self.codes, self._chosen(spec, key), spec.hemisphere)

    def named(self, name: str, key: str) -> Region:
        try:
            return region_named(self.tree, self.codes, name, list(self.draft.job.regions))
        except LookupError as error:
            raise self.draft.error(key, str(error)) from None

    def nodes(self, spec: Connectome, key: str) -> Nodes:
        ids = self._chosen(spec, key)

        def node_of(structure: Structure) -> int:
            """The deepest of the chosen that holds it, or its ancestor at the depth if that is deeper."""
            levels = [n for n, id in enumerate(structure.path) if id in ids] if ids else [0]
            return structure.path[: max(levels[-1], spec.depth or 0) + 1][-1] if levels else 0

        table = by_code(list(map(node_of, self.tree.structures)), np.int64)
        table *= _on_side(self.tree, spec.hemisphere)
        table[::2] *= -1
        labels = ByStructure(self.codes, table, [ids, spec.hemisphere, spec.depth])
        names = {label: f"{s.acronym} {side}" for label, s, side in _nodes_of(self.tree)}
        return Nodes(
            labels, self.draft.add(ListNodes(self.draft, self.tree, labels, self.voxels)).note, names
        )
