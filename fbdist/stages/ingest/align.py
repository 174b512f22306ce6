"""Finding where the tiles really lie, and how bright each is."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import ResultStage
from fbdist.files.tables import write_table
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.filters import Filter

#: The most voxels of an overlap that one task compares, and the most such patches along an axis.
_PATCH_VOXELS, _PATCHES = 80**3, 2
#: A position this near a whole voxel is taken to be on it, which saves interpolating.
_SNAP = 0.1


class Patch(NamedTuple):
    a: int
    b: int
    in_a: Box
    in_b: Box


class PatchMatch(NamedTuple):
    shift: list[float]
    correlation: float
    moments: list[float]


class Align(ResultStage[PatchMatch]):
    """A task matches one patch of one overlap. Positions are in voxels, from the first tile's first."""

    name, result = "align", PatchMatch

    def __init__(
        self,
        draft: Draft,
        tiles: Sequence[Filter],
        first: Grid,
        names: Sequence[str],
        nominal: NDArray[Any],
        search: Shape,
    ) -> None:
        self.tiles, self.names, self.nominal, self.search = tiles, names, nominal, search
        self.first, self.match_intensity = first, draft.job.input.stitching.match_intensity
        self.patches = list(_patches([tile.grid.shape for tile in tiles], nominal, search))
        self.note = draft.folder.note("tiles")
        self.tables = draft.folder / "tables/tiles.csv", draft.folder / "tables/tile_overlaps.csv"
        self.reads, self.writes = [item for tile in tiles for item in tile.reads], [self.note, *self.tables]
        self.settings = [
            [tile.settings for tile in tiles],
            names,
            first.origin_um,
            nominal.tolist(),
            search,
            self.match_intensity,
        ]
        self.task_bytes = max(
            (32 * (p.in_a.size + p.in_b.size) + 40 * p.in_a.grown(search).size for p in self.patches),
            default=0,
        )

    @property
    def tasks(self) -> int:
        return max(1, len(self.patches))

    def process(self, payload: int) -> PatchMatch | None:
        from fbdist.methods.stitching.correlation import match

        if not self.patches:
            return None
        a, b, in_a, in_b = self.patches[payload]
        corners = np.subtract(in_a.start, in_b.start)
        expected = self.nominal[b] - self.nominal[a] - corners
        found = match(self.tiles[a].read(in_a), self.tiles[b].read(in_b), expected, self.search)
        if found is None:
            return None
        shift = np.where(self.search, corners + found.shift, self.nominal[b] - self.nominal[a])
        return PatchMatch(
            shift.astype(float).tolist(), float(found.correlation), list(map(float, found.moments))
        )

    def _solve(
        self, results: dict[int, PatchMatch]
    ) -> tuple[NDArray[Any], dict[int, NDArray[Any]], list[int]]:
        """The positions, the matches by patch, and the patches whose match is kept."""
        from fbdist.methods.stitching.solve import solve_positions

        matches = {n: np.hstack(match) for n, match in results.items()}
        found = np.reshape(list(matches.values()), (-1, 8))
        pairs = [self.patches[n][:2] for n in matches]
        positions, kept = solve_positions(self.nominal, pairs, found[:, :3], found[:, 3] ** 2)
        positions = np.where(np.abs(positions - np.rint(positions)) <= _SNAP, np.rint(positions), positions)
        return positions.round(3) + 0.0, matches, list(itertools.compress(matches, kept))

    def finish(self, results: dict[int, PatchMatch]) -> None:
        from fbdist.methods.stitching.solve import solve_intensities

        positions, matches, kept = self._solve(results)
        used = kept if self.match_intensity else []
        pairs = np.array([self.patches[n][:2] for n in used], np.int64).reshape(-1, 2)
        gains, offsets = solve_intensities(
            len(self.tiles), pairs, np.reshape([matches[n][4:] for n in used], (-1, 4))
        )
        self.note.write(
            {"positions": positions.tolist(), "gains": gains.tolist(), "offsets": offsets.tolist()}
        )

        grid = self.first
        at_um, moved_um = (
            positions * grid.voxel_um + grid.origin_um,
            (positions - self.nominal) * grid.voxel_um,
        )
        header = ["tile", *_by_axis("{}_um"), *_by_axis("shift_{}_um"), "gain", "intensity_offset"]
        rows = zip(self.names, at_um, moved_um.round(5), gains, offsets, strict=True)
        write_table(self.tables[0], header, ([n, *_rounded([*p, *m, g, o])] for n, p, m, g, o in rows))
        header = ["tile_a", "tile_b", "status", *_by_axis("shift_{}_vox"), "correlation", "residual_vox"]
        write_table(self.tables[1], header, self._overlap_rows(positions, matches, set(kept)))

    def _overlap_rows(
        self, positions: NDArray[Any], matches: dict[int, Any], kept: set[int]
    ) -> Iterator[list[Any]]:
        for n, (a, b, _, _) in enumerate(self.patches):
            if n not in matches:
                yield [self.names[a], self.names[b], "no match", *[""] * 5]
                continue
            shift, correlation = matches[n][:3], matches[n][3]
            residual = np.linalg.norm(positions[b] - positions[a] - shift)
            numbers = np.round([*(shift - self.nominal[b] + self.nominal[a]), correlation, residual], 3) + 0.0
            yield [self.names[a], self.names[b], "used" if n in kept else "discarded", *numbers.tolist()]

    def findings(self, results: dict[int, PatchMatch]) -> list[str]:
        positions, _, kept = self._solve(results)
        moved = np.linalg.norm(positions - self.nominal, axis=1).max()
        return [
            f"{len(self.tiles)} tiles placed by {len(kept)} of {len(self.patches)} matches; "
            f"the farthest moved {moved:.1f} voxels"
        ]

    def warnings(self, results: dict[int, PatchMatch]) -> list[str]:
        from scipy.sparse import coo_array, csgraph

        a, b = np.array([self.patches[n][:2] for n in self._solve(results)[2]], np.int64).reshape(-1, 2).T
        groups = csgraph.connected_components(
            coo_array((np.ones(len(a)), (a, b)), (len(self.tiles),) * 2), False
        )[1]
        loose = [name for name, group in zip(self.names, groups, strict=True) if group != groups[0]]
        if not loose or not any(self.search):
            return []
        listed = ", ".join(loose[:5]) + (f" and {len(loose) - 5} more" if len(loose) > 5 else "")
        return [
            f"No match ties {listed} to the first tile, so the given offsets stand. "
            "Check their units and axes, or raise input.stitching.search."
        ]


def _by_axis(pattern: str) -> list[str]:
    return [pattern.format(axis) for axis in "zyx"]


def _rounded(numbers: Sequence[float]) -> list[float]:
    return [float(f"{number:.9g}") + 0.0 for number in numbers]


def _patches(shapes: Sequence[Shape], nominal: NDArray[Any], search: Shape) -> Iterator[Patch]:
    starts = np.rint(nominal).astype(int)
    stops = starts + shapes
    for a in range(len(shapes)):
        # The given offsets of a narrow overlap may even leave a gap, so look as far as the search does.
        gaps = np.maximum(starts - stops[a], starts[a] - stops)
        is_near = (gaps < np.maximum(np.array(search) - 2, 0)).all(axis=1) & ((gaps >= 0).sum(axis=1) <= 1)
        for b in (n for n in np.flatnonzero(is_near).tolist() if n > a):
            b_in_a = Box(three((starts[b] - starts[a]).tolist()), three((stops[b] - starts[a]).tolist()))
            for in_a in _spread(b_in_a.grown(search).clipped(Box.of(shapes[a])), search):
                yield Patch(a, b, in_a, in_a.grown(search).relative_to(b_in_a).clipped(Box.of(shapes[b])))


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
