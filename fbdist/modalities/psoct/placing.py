"""Finding where the tiles of each section lie, from the birefringence in their overlaps."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.methods.planar.raster import Doubles
from fbdist.methods.stitching.correlation import match
from fbdist.methods.stitching.solve import solve_positions
from fbdist.modalities.psoct.maps import Maps
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Encoding
from fbdist.storage.tally import Tally

#: In pixels: the least overlap that is matched, the most of it that is read, and how far a tile is sought.
_LEAST_OVERLAP, _MOST_SIDE, _LEAST_SEARCH, _MOST_SEARCH = 8, 1024, 8, 64


class PlaceTiles(BlockStage):
    """A task is a section. `corners` is (section, tile, y and x): each tile's first pixel in the mosaic."""

    task_bytes = 120 * (_MOST_SIDE + 2 * _MOST_SEARCH) ** 2

    def __init__(
        self, draft: Draft, view: int, pile: Maps, sizes: NDArray[np.int64], stated: Doubles
    ) -> None:
        """`pile` is a `TilePile`. `sizes` and the `stated` corners are (tile, y and x)."""
        self.name, self.view = f"psoct_placing_{view}", view
        self.pile, self.sizes, self.stated = pile, sizes, stated
        grid = Grid((draft.grid.shape[0], len(sizes), 2), (1, 1, 1))
        self.corners = draft.folder.layer(f"psoct/tile_corners_{view}", grid, Encoding("float64"))
        self.reads, self.writes, self.settings = pile.reads, [self.corners], [sizes.tolist(), stated.tolist()]
        self.tiling = Tiling(grid.shape, (1, *grid.shape[1:]))
        self.task_bytes = min(self.task_bytes, 120 * int(sizes.prod(1).max()))

    def _overlaps(self) -> Iterator[tuple[int, int, Doubles, Doubles]]:
        """Two tiles, and the start and stop of what they share at their stated places."""
        ends = self.stated + self.sizes
        for a in range(len(ends)):
            start, stop = np.maximum(self.stated[a], self.stated), np.minimum(ends[a], ends)
            for b in np.flatnonzero((stop - start).min(1) >= _LEAST_OVERLAP).tolist():
                if b > a:
                    trim = (stop[b] - start[b] - _MOST_SIDE).clip(0) / 2
                    yield a, b, start[b] + trim, stop[b] - trim

    def _part(
        self, section: int, tile: int, start: Doubles, stop: Doubles
    ) -> tuple[NDArray[np.float32], Doubles]:
        """Birefringence between two corners of the mosaic, and where in the tile it starts."""
        first, last = (
            np.rint(at - self.stated[tile]).clip(0, self.sizes[tile]).astype(int) for at in (start, stop)
        )
        index = section * len(self.sizes) + tile
        return self.pile.read(Box(three([index, *first.tolist()]), three([index + 1, *last.tolist()])))[
            0
        ], first

    def process_block(self, box: Box) -> Tally:
        overlaps, pairs, shifts, weights = list(self._overlaps()), [], [], []
        for a, b, start, stop in overlaps:
            search = float(np.clip((stop - start).min() / 2, _LEAST_SEARCH, _MOST_SEARCH))
            (first, in_a), (second, in_b) = (
                self._part(box.start[0], n, start - search, stop + search) for n in (a, b)
            )
            expected = self.stated[b] + in_b - self.stated[a] - in_a
            if found := match(first, second, [0, *expected], [0, search, search]):
                pairs.append((a, b))
                shifts.append(found.shift[1:] + in_a - in_b)
                weights.append(found.correlation**2 * np.prod(stop - start) / self.sizes[a].prod())
        corners, kept = solve_positions(self.stated, pairs, shifts, weights)
        self.corners.write(box, corners[None])
        moved = float(np.abs(corners - self.stated).max())
        return {"overlaps": len(overlaps), "matched": int(kept.sum()), "max move": moved}

    def findings(self, tally: Tally) -> list[str]:
        matched = f"{tally['matched']:,} of {tally['overlaps']:,} overlaps of view {self.view} matched"
        return [f"{matched}; a tile moved by at most {tally['max move']:.1f} pixels"]

    def warnings(self, tally: Tally) -> list[str]:
        if tally["matched"] or len(self.sizes) == 1:
            return []
        return [f"No tiles of view {self.view} match, so they lie at their stated offsets. Check those."]
