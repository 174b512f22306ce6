"""Finding where the tiles really lie."""

import io
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import ResultStage
from fbdist.files.tables import rounded, write_table
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.filters import Filter
from fbdist.words import first_few

#: The most voxels of an overlap that one task compares, and the most such patches along an axis.
_PATCH_VOXELS, _PATCHES = 80**3, 2
#: A position this near a whole voxel is taken to be on it, which saves interpolating.
_SNAP = 0.1


@dataclass(frozen=True)
class Layout:
    """Tiles, and where they are said to lie."""

    tiles: Sequence[Filter]
    names: Sequence[str]
    #: Of the first tile. Positions are in its voxels, from its first.
    first: Grid
    nominal: NDArray[np.float64]
    #: Ends the names of the stages and tables, where a job has several mosaics.
    suffix: str = ""
    #: Whether each section is a mosaic of its own, of measured values that have no offset.
    by_section: bool = False

    @property
    def shapes(self) -> NDArray[np.int64]:
        return np.array([tile.grid.shape for tile in self.tiles])

    @property
    def mosaics(self) -> NDArray[np.int64]:
        """For each tile, which mosaic it is part of."""
        return np.unique(self.nominal[:, 0] * self.by_section, return_inverse=True)[1]


class SharedPatch(NamedTuple):
    a: int
    b: int
    in_a: Box
    in_b: Box


class PatchMatch(NamedTuple):
    shift: list[float]
    #: Zero if nothing matched, and the shift is the one given.
    correlation: float
    moments: list[float]
    #: The start and stop (y, x) in the first tile of what both show, and its `shared_cells`.
    shared: list[int]
    cells: list[float | None]


class Align(ResultStage[PatchMatch]):
    """A task matches one patch of one overlap. It also keeps the patches' brightness, in `overlaps`."""

    result, version = PatchMatch, 2

    def __init__(self, draft: Draft, layout: Layout, search: Shape) -> None:
        self.name, self.given, self.search = f"align{layout.suffix}", layout, search
        self.shaded = bool(draft.job.input.stitching.flat_field)
        self.patches = list(_patches(layout.shapes, layout.nominal, search))
        self.note = draft.folder.note(f"tiles{layout.suffix}")
        self.overlaps = draft.folder / f"work/overlaps{layout.suffix}.npz"
        self.table = draft.folder / f"tables/tile_overlaps{layout.suffix}.csv"
        self.reads = [item for tile in layout.tiles for item in tile.reads]
        self.writes = [self.note, self.overlaps, self.table]
        self.settings = [
            [tile.settings for tile in layout.tiles],
            layout.names,
            layout.first.origin_um,
            layout.nominal.tolist(),
            search,
            self.shaded,
        ]
        self.task_bytes = max(
            (32 * (p.in_a.size + p.in_b.size) + 40 * p.in_a.grown(search).size for p in self.patches),
            default=0,
        )

    @property
    def tasks(self) -> int:
        return max(1, len(self.patches))

    def process(self, payload: int) -> PatchMatch | None:
        from fbdist.methods.stitching.correlation import match, shared_cells

        if not self.patches:
            return None
        (a, b, in_a, in_b), given = self.patches[payload], self.given
        corners, shift = np.subtract(in_a.start, in_b.start), given.nominal[b] - given.nominal[a]
        first, second = given.tiles[a].read(in_a), given.tiles[b].read(in_b)
        if found := match(first, second, shift - corners, self.search, self.shaded):
            shift = np.where(self.search, corners + found.shift, shift)
        box, cells = shared_cells(first, second, shift - corners)
        shared = (np.array([box.start, box.stop]) + in_a.start)[:, 1:].ravel().tolist()
        correlation, moments = (found.correlation, found.moments) if found else (0, (0, 0, 0, 0))
        return PatchMatch(
            shift.tolist(), float(correlation), list(map(float, moments)), shared, rounded(cells.ravel())
        )

    def _solve(self, results: dict[int, PatchMatch]) -> tuple[NDArray[Any], list[int]]:
        """The positions, and the patches whose match is kept."""
        from fbdist.methods.stitching.solve import solve_positions, with_loose_tiles

        matches, given = {n: found for n, found in results.items() if found.correlation}, self.given
        positions, kept = solve_positions(
            given.nominal,
            [self.patches[n][:2] for n in matches],
            [found.shift for found in matches.values()],
            [found.correlation**2 for found in matches.values()],
            anchors := np.unique(given.mosaics, return_index=True)[1],
        )
        unmatched = [self.patches[n][:2] for n in results if n not in matches]
        tied = [self.patches[n][:2] for n in itertools.compress(matches, kept)]
        positions = with_loose_tiles(given.nominal, positions, tied, unmatched, anchors)
        positions = np.where(np.abs(positions - np.rint(positions)) <= _SNAP, np.rint(positions), positions)
        return positions.round(3) + 0.0, list(itertools.compress(matches, kept))

    def finish(self, results: dict[int, PatchMatch]) -> None:
        (positions, kept), buffer = self._solve(results), io.BytesIO()
        self.note.write({"positions": positions.tolist()})
        columns: dict[str, Any] = {
            name: np.array([found[at] for found in results.values()], np.float64)
            for at, name in enumerate(PatchMatch._fields)
        }
        pairs = np.array([self.patches[n][:2] for n in results], np.int64).reshape(-1, 2)
        np.savez(buffer, pairs=pairs, kept=np.isin(list(results), kept), **columns)
        self.overlaps.write_bytes(buffer.getvalue())
        header = ["tile_a", "tile_b", "status", *by_axis("shift_{}_vox"), "correlation", "residual_vox"]
        write_table(self.table, header, self._overlap_rows(positions, results, set(kept)))

    def _overlap_rows(
        self, positions: NDArray[Any], results: dict[int, PatchMatch], kept: set[int]
    ) -> Iterator[list[Any]]:
        names, nominal = self.given.names, self.given.nominal
        for n, (a, b, _, _) in enumerate(self.patches):
            shift, correlation = results[n][:2]
            if not correlation:
                yield [names[a], names[b], "no match", *[""] * 5]
                continue
            residual = np.linalg.norm(positions[b] - positions[a] - shift)
            numbers = np.round([*(shift - nominal[b] + nominal[a]), correlation, residual], 3) + 0.0
            yield [names[a], names[b], "used" if n in kept else "discarded", *numbers.tolist()]

    def findings(self, results: dict[int, PatchMatch]) -> list[str]:
        positions, kept = self._solve(results)
        moved = np.linalg.norm(positions - self.given.nominal, axis=1).max()
        return [
            f"{len(positions)} tiles placed by {len(kept)} of {len(self.patches)} matches; "
            f"the farthest moved {moved:.1f} voxels"
        ]

    def warnings(self, results: dict[int, PatchMatch]) -> list[str]:
        from fbdist.methods.stitching.solve import groups_of

        names, mosaics = self.given.names, self.given.mosaics
        groups = groups_of(len(names), [self.patches[n][:2] for n in self._solve(results)[1]])
        main = [np.bincount(groups[mosaics == n]).argmax() for n in range(mosaics.max() + 1)]
        loose = list(itertools.compress(names, ~np.isin(groups, main)))
        if not loose or not any(self.search):
            return []
        return [
            f"No match ties {first_few(loose)} to the other tiles, so the given offsets stand. Unless those "
            "show bare glass, check the offsets' units and axes, or raise input.stitching.search."
        ]


def by_axis(pattern: str) -> list[str]:
    return [pattern.format(axis) for axis in "zyx"]


def _patches(shapes: NDArray[np.int64], nominal: NDArray[Any], search: Shape) -> Iterator[SharedPatch]:
    from scipy.spatial import KDTree

    starts = np.rint(nominal).astype(int)
    stops, boxes = starts + shapes, [Box.of(shape) for shape in shapes]
    pairs = KDTree(starts / (shapes.max(axis=0) + search - 0.5)).query_pairs(1, np.inf, output_type="ndarray")
    # The given offsets of a narrow overlap may even leave a gap, so look as far as the search does.
    gaps = starts[pairs].max(axis=1) - stops[pairs].min(axis=1)
    is_near = (gaps < np.maximum(np.array(search) - 2, 0)).all(axis=1) & ((gaps >= 0).sum(axis=1) <= 1)
    for a, b in sorted(pairs[is_near].tolist()):
        b_in_a = Box(three((starts[b] - starts[a]).tolist()), three((stops[b] - starts[a]).tolist()))
        for in_a in _spread(b_in_a.grown(search).clipped(boxes[a]), search):
            yield SharedPatch(a, b, in_a, in_a.grown(search).relative_to(b_in_a).clipped(boxes[b]))


def _spread(overlap: Box, search: Shape) -> Iterator[Box]:
    """Patches spread over an overlap. Each is wide enough to hold the true overlap along a narrow axis."""
    side = round(_PATCH_VOXELS ** (1 / max(1, sum(n > 1 for n in overlap.shape))))
    spans = []
    for start, length, reach in zip(overlap.start, overlap.shape, search, strict=True):
        size = min(length, max(side, 3 * reach))
        count = min(_PATCHES, length // size)
        firsts = (start + (length * (n + 1)) // (count + 1) - size // 2 for n in range(count))
        spans.append([(first, first + size) for first in firsts])
    for z, y, x in itertools.product(*spans):
        yield Box((z[0], y[0], x[0]), (z[1], y[1], x[1])).clipped(overlap)
