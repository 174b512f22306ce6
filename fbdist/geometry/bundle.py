"""Several streamlines in flat arrays, and the integer lattice that their points lie on."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.grid import Grid


@dataclass(frozen=True)
class Bundle:
    #: The number of each streamline's seed, rising.
    seeds: NDArray[np.int64]
    #: The number of points in each streamline.
    counts: NDArray[np.int64]
    #: All points (n, 3) as x, y, z, in quanta from the grid's origin.
    points: NDArray[np.int32]

    @property
    def offsets(self) -> NDArray[np.int64]:
        """Where each streamline starts in `points`, and where the last ends."""
        return offsets_of(self.counts)

    def selected(self, keep: NDArray[np.bool_]) -> "Bundle":
        return Bundle(self.seeds[keep], self.counts[keep], self.points.compress(keep.repeat(self.counts), 0))

    def sliced(self, run: slice) -> "Bundle":
        start, stop = self.offsets[[run.start, run.stop]]
        return Bundle(self.seeds[run], self.counts[run], self.points[start:stop])


def offsets_of(counts: NDArray[np.integer]) -> NDArray[np.int64]:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def runs(counts: NDArray[np.integer], most: int) -> list[slice]:
    """Cut items into consecutive runs whose counts sum to at most `most`, or that hold one item."""
    offsets, start, found = offsets_of(counts), 0, []
    while start < len(counts):
        stop = max(start + 1, int(np.searchsorted(offsets, offsets[start] + most, "right")) - 1)
        found.append(slice(start, stop))
        start = stop
    return found


def quantum_um(grid: Grid) -> float:
    """The unit of stored points: a power of two, about a billionth of the grid's longest side.

    Unlike float32, int32 is equally fine everywhere: under 1/5,000 voxel in a volume 100,000 wide.
    """
    return math.ldexp(1.0, math.frexp(max(grid.extent_um))[1] - 30)
