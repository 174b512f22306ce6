"""Looking up a map or a region at the points of streamlines."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files.handles import Reopens, handle
from fbdist.geometry.box import Box
from fbdist.geometry.bundle import Bundle, quantum_um
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.methods.bundles import shape, voxels
from fbdist.stages.sources import Region
from fbdist.storage.streamlines import PIECE_POINTS

_CACHE_BYTES, _MOST_TILES = 2**26, 2048
_FAR = 2**31 - 1
_WORKING_BYTES = 80 * PIECE_POINTS


@dataclass(eq=False)
class Sampler(Reopens):
    """Gives the value of the voxel of `grid` nearest to a point that is stored relative to `stored`."""

    read: Callable[[Box], NDArray[Any]]
    grid: Grid
    stored: Grid
    cache_bytes: int = _CACHE_BYTES

    @classmethod
    def of_region(cls, region: Region, grid: Grid) -> "Sampler":
        return cls(functools.partial(region.on, grid), grid, grid)

    @property
    def _tiling(self) -> Tiling:
        return Tiling(self.grid.shape, (1, 512, 512) if self.grid.shape[0] == 1 else (64, 64, 64))

    @handle
    def _held(self) -> OrderedDict[int, NDArray[Any]]:
        return OrderedDict()

    def _tile(self, number: int) -> NDArray[Any]:
        """A tile's values, or the one value that they all have."""
        tile = self._held.pop(number, None)
        if tile is None:
            tile = self.read(self._tiling[number])
            tile = np.array(tile.flat[0]) if (tile == tile.flat[0]).all() else tile
            held = sum(other.nbytes for other in self._held.values())
            while held > self.cache_bytes or len(self._held) > _MOST_TILES:
                held -= self._held.popitem(last=False)[1].nbytes
        self._held[number] = tile
        return tile

    def at(self, points: NDArray[np.int32]) -> NDArray[Any]:
        """`points` must not be empty."""
        tiling = self._tiling
        numbers, within = voxels.in_tiles(
            points, voxels.onto(self.grid, self.stored), tiling.block, tiling.counts
        )
        order, out = np.argsort(numbers, kind="stable"), None
        for here in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            tile = self._tile(int(numbers[here[0]]))
            out = np.empty(len(points), tile.dtype) if out is None else out
            out[here] = tile[tuple(within.take(here, 1))] if tile.ndim else tile
        assert out is not None
        return out

    def interpolated(self, points: NDArray[np.floating[Any]]) -> NDArray[np.float64]:
        """Trilinear, at points (n, 3) in quanta, from the voxels around that are not NaN."""
        to, (total, weights) = voxels.onto(self.grid, self.stored), np.zeros((2, len(points)))
        index = points * np.array(to.scale) + to.shift - 0.5
        for corner in np.ndindex(2, 2, 2):
            centre = np.floor(index) + corner
            values = self.at(np.rint((centre + 0.5 - to.shift) / to.scale).clip(-_FAR, _FAR).astype(np.int32))
            weight = np.where(np.isnan(values), 0, (1 - np.abs(index - centre)).prod(1))
            total, weights = total + weight * np.nan_to_num(values), weights + weight
        return np.divide(total, weights, out=np.full_like(total, np.nan), where=weights > 0)

    def _along(self, bundle: Bundle) -> Iterator[tuple[Bundle, NDArray[Any]]]:
        """Parts of the bundle with a point at least every voxel, and the values there."""
        step = 1.001 * self.grid.vox_um / quantum_um(self.stored)
        for part in shape.in_short_steps(bundle, step, PIECE_POINTS):
            yield part, self.at(part.points)

    def touched(self, bundle: Bundle) -> NDArray[np.bool_]:
        """Which streamlines meet a voxel that is true."""
        found = [np.logical_or.reduceat(values, part.offsets[:-1]) for part, values in self._along(bundle)]
        return np.concatenate(found)

    def means(self, bundle: Bundle) -> NDArray[np.float64]:
        """The mean over each streamline's length."""
        found = [shape.mean_along(p.points, p.offsets, v.astype(np.float64)) for p, v in self._along(bundle)]
        return np.concatenate(found)


def share_memory(samplers: list[Sampler]) -> int:
    """Give the samplers of a stage one cache's worth between them. Returns what a task then takes."""
    for sampler in samplers:
        sampler.cache_bytes = _CACHE_BYTES // len(samplers)
    return _CACHE_BYTES + _WORKING_BYTES if samplers else 0
