"""Where seeds lie, and in what order.

The field is cut into tiles that depend on its shape alone, taken along a Z-order curve. Candidates are
numbered tile by tile, and in raster order within a tile. So seed order owes nothing to the block size,
and seeds with neighbouring numbers lie together, which lets a batch of them share a few blocks.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.geometry.box import Box, Shape, Triple, three
from fbdist.geometry.tiling import Tiling
from fbdist.methods.random import uniforms

Numbers = NDArray[np.int64]
# Tracking draws count up from zero, so these never meet them.
_RANK_DRAW, _JITTER_DRAWS = -1, (-2, -3, -4)


def seed_tiling(shape: Shape) -> Tiling:
    return Tiling(shape, (1, 1024, 1024) if shape[0] == 1 else (128, 128, 128))


def z_order(tiling: Tiling, places: Box) -> Numbers:
    """The numbers of the tiles at these places, along the curve."""
    index = np.mgrid[places.slices].reshape(3, -1)
    code = np.zeros(places.size, np.int64)
    for bit in range(max(tiling.counts).bit_length()):
        for axis in range(3):
            code |= (index[axis] >> bit & 1) << (3 * bit + 2 - axis)
    return np.take(np.ravel_multi_index(tuple(index), tiling.counts), np.argsort(code))


@dataclass(frozen=True)
class SeedLattice:
    """Candidates every `spacing_vox` (z, y, x), from the middle of the first interval on."""

    shape: Shape
    spacing_vox: Triple
    #: Whether the planes along z are independent sections.
    flat: bool = False

    @property
    def tiling(self) -> Tiling:
        """Tiles that hold a bounded number of candidates, however many share a voxel."""
        sides = seed_tiling((1, *self.shape[1:]) if self.flat else self.shape).block
        fitting = (max(1, int(side * min(1, s))) for side, s in zip(sides, self.spacing_vox, strict=True))
        return Tiling(self.shape, three(fitting))

    def jitter(self, seeds: Numbers, random_seed: int) -> NDArray[np.float64]:
        """A random offset (n, 3) within a voxel, and none across a section."""
        offsets = np.stack([uniforms(random_seed, seeds, draw) - 0.5 for draw in _JITTER_DRAWS], -1)
        return offsets * 0.999 * (np.array(self.shape[::-1]) > 1) * (1, 1, not self.flat)

    def _along(self, axis: int, box: Box) -> NDArray[np.float64]:
        spacing, length = self.spacing_vox[axis], self.shape[axis]
        if spacing >= length:
            places = np.array([length // 2], np.float64)
        else:
            first = spacing // 2 if spacing >= 1 else spacing / 2 - 0.5
            low, high = (int((edge - first) // spacing) for edge in (box.start[axis] - 1, box.stop[axis]))
            places = first + spacing * np.arange(max(0, low), high + 1)
        voxels = np.floor(places + 0.5)
        return places[(voxels >= box.start[axis]) & (voxels < box.stop[axis])]

    def _allowed(self, box: Box, allowed: NDArray[np.bool_]) -> NDArray[np.bool_]:
        if self.spacing_vox == (1, 1, 1):
            return allowed
        voxels = (np.floor(self._along(n, box) + 0.5).astype(np.int64) - box.start[n] for n in range(3))
        return allowed[np.ix_(*voxels)]

    def count(self, box: Box, allowed: NDArray[np.bool_]) -> int:
        return int(np.count_nonzero(self._allowed(box, allowed)))

    def pick(self, box: Box, allowed: NDArray[np.bool_] | None, ranks: Numbers) -> NDArray[np.float64]:
        """The fractional voxel indices (n, 3), as x, y, z, of some of a tile's candidates. Ranks never fall.

        None stands for a tile in which every voxel is a candidate.
        """
        if allowed is None:
            index = np.unravel_index(ranks, box.shape)
        else:
            found = np.ascontiguousarray(self._allowed(box, allowed))
            rows = found.view(np.uint8).reshape(-1, found.shape[2])
            index = np.unravel_index(_places_of(rows, ranks), found.shape)
        return np.stack([self._along(n, box)[index[n]] for n in (2, 1, 0)], -1)


@kernel
def _places_of(rows: NDArray[np.uint8], ranks: Numbers) -> Numbers:
    """`np.flatnonzero(rows)[ranks]` for ones and zeros, without listing them all."""
    places, done, passed = np.empty_like(ranks), 0, 0
    for row in range(len(rows)):
        values = rows[row]
        ones = int(np.int64(values.sum()))
        if done < len(ranks) and ranks[done] < passed + ones:
            rank = passed
            for column in range(len(values)):
                rank += values[column]
                while done < len(ranks) and ranks[done] < rank:
                    places[done], done = row * len(values) + column, done + 1
        passed += ones
    return places


def random_ranks(seeds: Numbers, count: int, candidates: int, random_seed: int) -> Numbers:
    """Seed n takes a random candidate from the n-th of `count` equal shares, so ranks never fall."""
    ranks = (seeds + uniforms(random_seed, seeds, _RANK_DRAW)) * (candidates / count)
    return np.minimum(ranks.astype(np.int64), candidates - 1)
