"""Tiles as one volume."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files.handles import Reopens, handle
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.methods.stitching.blend import FADE, LOBES, face_weights, padding_weights, shifted
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.align import Align, Layout
from fbdist.stages.ingest.brightness import EvenTiles
from fbdist.stages.ingest.filters import Filter

_MOST_SEARCH_VOX = 1024


class Mosaic(Reopens, Filter):
    """`hole` stands where no tile has data.

    `tiles` are those of the layout, or the same with so many `channels` before (z, y, x), to which the flat
    field and the gains apply alike.
    """

    def __init__(
        self, evened: EvenTiles, grid: Grid, hole: float, tiles: Sequence[Filter] = (), channels: int = 0
    ) -> None:
        self.evened, self.tiles, self.grid, self.hole = evened, tiles or evened.given.tiles, grid, hole
        self.dtype, self.channels = np.result_type(*{tile.dtype for tile in self.tiles}), channels
        self.reads, self.settings = [evened.placed, evened], [{"mosaic": grid.to_json(), "hole": str(hole)}]
        self.first = grid.index_xyz(evened.given.first.origin_um[::-1])[::-1].round(3)
        self.shapes = evened.given.shapes
        self._largest = self.tiles[self.shapes.prod(axis=1).argmax()]

    @handle
    def _positions(self) -> NDArray[np.float64]:
        return np.array(self.evened.placed.value["positions"])

    def read(self, box: Box) -> NDArray[Any]:
        positions, found = self._positions + (self.first - np.rint(self.first)), self.evened.found
        fractions, starts = (
            positions - np.rint(positions),
            (np.rint(positions) + np.rint(self.first)).astype(int),
        )
        mean = np.zeros((self.channels or 1, *box.shape), self.dtype)
        total = np.zeros(box.shape, np.float32)
        for n in np.flatnonzero(
            ((starts < box.stop) & (starts + self.shapes > box.start)).all(axis=1)
        ).tolist():
            tile = Box(three(starts[n].tolist()), three((starts[n] + self.shapes[n]).tolist()))
            common = tile.clipped(box)
            voxels, weights = self._weighted(self.tiles[n], common.relative_to(tile), three(fractions[n]))
            here, gain, offset = common.relative_to(box).slices, found["gains"][n], found["offsets"][n]
            # A running mean, so that a voxel of one tile alone keeps its exact value.
            total[here] += weights
            np.divide(weights, total[here], out=weights, where=weights > 0)
            mean[:, *here] += (voxels * float(gain) + float(offset) - mean[:, *here]) * weights
        mean[:, total == 0] = self.hole
        return mean if self.channels else mean[0]

    def _weighted(self, tile: Filter, box: Box, fraction: Any) -> tuple[NDArray[Any], NDArray[np.float32]]:
        around = box.grown((FADE + LOBES,) * 3).clipped(tile.grid.box)
        voxels = shifted(self.evened.corrected(around, tile.read(around)), fraction).reshape(
            -1, *around.shape
        )
        weights, valid = face_weights(box, tile.grid.shape), np.isfinite(voxels).all(axis=0)
        keep = box.relative_to(around).slices
        if not valid.all():
            weights *= padding_weights(valid)[keep]
            voxels[:, ~valid] = 0
        return voxels[:, *keep], weights

    def task_bytes(self, block: Shape) -> int:
        around = Box.of(map(min, Box.of(block).grown((16, 16, 16)).shape, self.grid.shape))
        blending = around.size * (4 * (self.channels or 1) * self.dtype.itemsize + 8)
        return self._largest.task_bytes(around.shape) + blending + 2**23


def mosaic_grid(first: Grid, shapes: NDArray[Any], positions: NDArray[Any]) -> Grid:
    """The smallest grid on the first tile's lattice that holds all tiles. Positions are in its voxels."""
    starts = np.rint(positions).astype(int)
    return first.cropped(
        Box(three(starts.min(axis=0).tolist()), three((starts + shapes).max(axis=0).tolist()))
    )


def plan_stitching(draft: Draft, layout: Layout, least_search: int = 0) -> tuple[Align, EvenTiles]:
    """`least_search`, in voxels, widens the default search."""
    given, first = draft.job.input.stitching, layout.first
    reach_um = given.search.um(first)
    if reach_um > _MOST_SEARCH_VOX * first.vox_um:
        raise draft.error(
            "input.stitching.search", f"is over the limit of {_MOST_SEARCH_VOX} voxels. Check its unit."
        )
    if given.search == type(given).model_fields["search"].default:
        reach_um = max(reach_um, least_search * first.vox_um)
    search = three(
        int(np.ceil(reach_um / side)) * (n > 1) for side, n in zip(first.voxel_um, first.shape, strict=True)
    )
    aligned = draft.add(Align(draft, layout, search))
    draft.facts["tiles"] = draft.facts.get("tiles", 0) + len(layout.names)
    return aligned, draft.add(EvenTiles(draft, aligned))
