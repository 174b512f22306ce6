"""Reading a volume only where a region is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files.location import Location
from fbdist.files.overlap import side_by_side
from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.stages.sources import Region
from fbdist.storage.volume import Volume

_TILE = (64, 64, 64)


def read_within(volume: Volume, box: Box, inside: NDArray[np.bool_]) -> NDArray[Any]:
    """The box, with zero where not `inside`. Of each tile, just the box around what is inside is read."""
    out, tiles = np.zeros(box.shape, volume.dtype), Tiling(volume.grid.shape, _TILE)

    def fetch(number: int) -> None:
        tile = tiles[number].clipped(box)
        if (places := np.argwhere(inside[tile.relative_to(box).slices]) + tile.start).size:
            part = Box(three(places.min(0).tolist()), three((places.max(0) + 1).tolist()))
            here = part.relative_to(box).slices
            np.copyto(out[here], volume.read(part), where=inside[here])

    side_by_side(fetch, tiles.within(box), at_once=8)
    return out


@dataclass(frozen=True)
class Within:
    """A volume that is zero, and is never read, outside a region."""

    volume: Volume
    region: Region

    @property
    def location(self) -> Location:
        return self.volume.location

    @property
    def grid(self) -> Grid:
        return self.volume.grid

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.volume.dtype

    def read(self, box: Box) -> NDArray[Any]:
        return read_within(self.volume, box, self.region.on(self.grid, box))
