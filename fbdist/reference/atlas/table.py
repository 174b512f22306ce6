"""`tables/structures.csv`: every structure and side, from exact sums in one pass over the directions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage
from fbdist.figures.atlas import draw_structures
from fbdist.files.tables import rounded, write_table
from fbdist.formats.structures import Tree
from fbdist.geometry.anatomy import AXIS_NAMES
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.transform import rotation_of
from fbdist.methods.bingham import fit_scatter
from fbdist.methods.structures import add_directions, add_values
from fbdist.reference.atlas.codes import SIDES, CodesInScan, code_count
from fbdist.reference.registration.lookup import LOOKUP_BYTES
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.directions import Directions
from fbdist.storage.note import Note
from fbdist.storage.tally import Tally, under

#: A whole brain's sum of squares overflows int64, so its high and low digits are tallied apart.
_CARRY = 2**31
_MAPS = ("fa", "confidence")
#: The columns of the sums: voxels, fibre voxels, each map, then directions and their products.
_DIRECTIONS = 2 + len(_MAPS)
_PRODUCTS = _DIRECTIONS + np.array([[1, 2, 3], [2, 4, 5], [3, 5, 6]])
_MIRROR = np.outer([-1, 1, 1], [-1, 1, 1])
_HEADER = [
    "id",
    "acronym",
    "name",
    "parent_id",
    "depth",
    "hemisphere",
    "volume_mm3",
    "coverage",
    "voxels",
    "fibre_voxels",
    "fibre_density",
    "axis_right",
    "axis_anterior",
    "axis_superior",
    "main_axis",
    "odi",
    "da",
    "fa_mean",
    "confidence_mean",
]


class StructureTable(BlockStage):
    name = "structures"

    def __init__(
        self, draft: Draft, directions: Directions, tree: Tree, codes: CodesInScan, counts: tuple[Note, Note]
    ) -> None:
        """`counts` are the atlas's voxels of each code: all, and those that the scan holds."""
        self.directions, self.tree, self.codes, self.counts = directions, tree, codes, counts
        self.flat, self.maps = draft.in_plane, [name for name in _MAPS if name in directions.maps]
        self.table, self.figure = (
            draft.folder / "tables/structures.csv",
            draft.folder / "figures/structures.png",
        )
        self.reads, self.writes = [*directions.reads, *codes.reads, *counts], [self.table, self.figure]
        self.settings = [directions.settings, codes.settings, self.flat]
        self.tiling = draft.tiling(directions.grid.shape, self._task_bytes, flat=directions.flat)
        self.task_bytes = self._task_bytes(self.tiling.block)

    def _task_bytes(self, block: Shape) -> int:
        return self.directions.task_bytes(block) + LOOKUP_BYTES + 12 * Box.of(block).size

    def process_block(self, box: Box) -> Tally:
        codes = self.codes.on(self.directions.grid, box).ravel()
        if not codes.any():
            return {}
        sums = np.zeros((_DIRECTIONS, code_count(self.tree)), np.int64)
        products = np.zeros((code_count(self.tree), 7), np.int64)
        add_values(codes, (codes > 0).view(np.uint8), sums[0])
        if field := self.directions.field(box, [*self.maps, "fibres"])[0]:
            fibre = field.has_fibre().ravel()
            add_values(codes, fibre.view(np.uint8), sums[1])
            for name in self.maps:
                add_values(codes, field.maps[name].ravel() * fibre, sums[2 + _MAPS.index(name)])
            for vectors in field.fibres:
                add_directions(codes, np.ascontiguousarray(vectors).reshape(3, -1), products)
        both = np.stack(np.divmod(np.c_[sums.T, products], _CARRY), 1)
        return {f"code {code}": both[code] for code in np.flatnonzero(sums[0])}

    def _with_descendants(self, by_code: NDArray[Any]) -> NDArray[np.float64]:
        """From values (code, ...) to totals (structure, side, ...)."""
        own = by_code[2:].reshape(-1, 2, *by_code.shape[1:])
        totals, places = np.zeros(own.shape), {s.id: n for n, s in enumerate(self.tree.structures)}
        for structure, values in zip(self.tree.structures, own, strict=True):
            totals[[places[id] for id in structure.path]] += values
        return totals

    def finish(self, tally: Tally) -> None:
        sums = np.zeros((code_count(self.tree), _DIRECTIONS + 7))
        for code, (high, low) in under(tally, "code ").items():
            sums[int(code)] = int(_CARRY) * high.astype(object) + low
        rows = [dict(zip(_HEADER, row, strict=True)) for row in self._rows(self._with_descendants(sums))]
        write_table(self.table, _HEADER, (list(row.values()) for row in rows))
        draw_structures(self.figure, rows)

    def _rows(self, totals: NDArray[np.float64]) -> Iterator[list[Any]]:
        space, voxel_mm3 = self.codes.space, np.prod(self.directions.grid.voxel_um) / 1e9
        turn = np.array(space.grid.rotation) @ rotation_of(space.transform.value.matrix).T
        scatters = turn @ totals[..., _PRODUCTS] @ turn.T
        whole, held = (self._with_descendants(np.array(note.value)) for note in self.counts)
        held *= totals[..., 0] > 0
        for n, s in enumerate(self.tree.structures):
            # Mirrored, or two sides that slant alike would count as dispersed.
            pooled = scatters[n, 0] * _MIRROR + scatters[n, 1]
            for side, chosen, scatter in zip(
                (*SIDES, "both"), ([0], [1], [0, 1]), (*scatters[n], pooled), strict=True
            ):
                sums, size = totals[n, chosen].sum(0), whole[n, chosen].sum()
                share = held[n, chosen].sum() / size if size else None
                yield [
                    *(s.id, s.acronym, s.name, s.path[-2] if s.depth else None, s.depth, side),
                    *rounded([sums[0] * voxel_mm3, share, int(sums[0]), int(sums[1])]),
                    *rounded([sums[1] / sums[0] if sums[0] else None]),
                    *(self._measures(sums, scatter) if sums[1] else [None] * 8),
                ]

    def _measures(self, sums: NDArray[np.float64], scatter: NDArray[np.float64]) -> list[Any]:
        fit, units = fit_scatter(scatter), {name: self.directions.maps[name].unit for name in self.maps}
        main = int(np.abs(fit.axis).argmax())
        spread = (fit.in_plane_odi, None) if self.flat else (fit.odi, fit.da)
        means = (
            sums[2 + n] / sums[1] / units[name] if name in units else None for n, name in enumerate(_MAPS)
        )
        return [*rounded(fit.axis * np.sign(fit.axis[main])), AXIS_NAMES[main], *rounded([*spread, *means])]

    def findings(self, tally: Tally) -> list[str]:
        return [
            f"{len({int(code) // 2 for code in under(tally, 'code ')}):,} labels of the atlas lie in the scan"
        ]
