"""The volumes of an MRI as one chunked array, so that a block of all of them is cheap to read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files import chunked
from fbdist.files.handles import Reopens, handle
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape, round_up
from fbdist.geometry.grid import Grid

_CHUNK = 16


@dataclass(eq=False)
class Series(Reopens):
    """float32 (volume, z, y, x)."""

    location: Location
    grid: Grid
    count: int

    def create(self, block: Shape | None = None) -> None:
        """With one object per block of all volumes, or else per volume."""
        if block is None:
            shard, chunk = (1, *(round_up(n, _CHUNK) for n in self.grid.shape)), (1, *[_CHUNK] * 3)
        else:
            shard, chunk = (self.count, *block), (1, *block)
        chunked.create_array(self.location, (self.count, *self.grid.shape), "f4", shard, chunk, "czyx")

    @handle
    def _array(self) -> Any:
        return chunked.open_array(self.location)

    def read(self, box: Box) -> NDArray[np.float32]:
        return chunked.wait(self._array[(slice(None), *box.slices)].read())

    def write(self, box: Box, values: NDArray[np.float32]) -> None:
        chunked.wait(self._array[(slice(None), *box.slices)].write(values))

    def volume(self, number: int) -> NDArray[np.float32]:
        return chunked.wait(self._array[int(number)].read())

    def write_volume(self, number: int, values: NDArray[np.float32]) -> None:
        chunked.wait(self._array[number].write(values))
