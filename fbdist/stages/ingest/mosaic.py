"""Tiles as one volume."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.stages.ingest.align import Align
from fbdist.stages.ingest.filters import Filter


def mosaic_grid(tiles: Sequence[Grid], positions: NDArray[Any]) -> Grid:
    """The smallest grid on the first tile's lattice that holds all tiles. Positions are in its voxels."""
    starts = np.rint(positions).astype(int)
    low, high = starts.min(axis=0), (starts + [tile.shape for tile in tiles]).max(axis=0)
    return tiles[0].cropped(Box(three(low.tolist()), three(high.tolist())))


class Mosaic(Filter):
    """`hole` stands where no tile has data."""

    def __init__(self, aligned: Align, grid: Grid, hole: float) -> None:
        self.tiles, self.note, self.grid, self.hole = aligned.tiles, aligned.note, grid, hole
        self.dtype = np.result_type(*(tile.dtype for tile in self.tiles))
        self.reads, self.settings = [self.note], [{"mosaic": grid.to_json(), "hole": str(hole)}]
        self.first = np.rint(grid.index_xyz(aligned.first.origin_um[::-1]))[::-1]
        self.shapes = np.array([tile.grid.shape for tile in self.tiles])

    def read(self, box: Box) -> NDArray[Any]:
        placed = self.note.value
        positions = np.array(placed["positions"])
        fractions, starts = positions - np.rint(positions), (np.rint(positions) + self.first).astype(int)
        mean, total = np.zeros(box.shape, self.dtype), np.zeros(box.shape, np.float32)
        for n in np.flatnonzero(
            ((starts < box.stop) & (starts + self.shapes > box.start)).all(axis=1)
        ).tolist():
            tile = Box(three(starts[n].tolist()), three((starts[n] + self.shapes[n]).tolist()))
            common = tile.clipped(box)
            voxels, weights = self._weighted(self.tiles[n], common.relative_to(tile), three(fractions[n]))
            here = common.relative_to(box).slices
            # A running mean, so that a voxel of one tile alone keeps its exact value.
            total[here] += weights
            np.divide(weights, total[here], out=weights, where=weights > 0)
            mean[here] += (voxels * placed["gains"][n] + placed["offsets"][n] - mean[here]) * weights
        mean[total == 0] = self.hole
        return mean

    @staticmethod
    def _weighted(tile: Filter, box: Box, fraction: Any) -> tuple[NDArray[Any], NDArray[np.float32]]:
        from fbdist.methods.stitching.blend import FADE, LOBES, face_weights, padding_weights, shifted

        around = box.grown((FADE + LOBES,) * 3).clipped(tile.grid.box)
        voxels, keep = shifted(tile.read(around), fraction), box.relative_to(around).slices
        weights, valid = face_weights(box, tile.grid.shape), np.isfinite(voxels)
        if not valid.all():
            weights *= padding_weights(valid)[keep]
            voxels[~valid] = 0
        return voxels[keep], weights

    def task_bytes(self, block: Shape) -> int:
        around = Box.of(map(min, Box.of(block).grown((16, 16, 16)).shape, self.grid.shape))
        reading = max(tile.task_bytes(around.shape) for tile in self.tiles)
        return reading + around.size * (3 * self.dtype.itemsize + 8)
