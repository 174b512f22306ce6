"""The one offset and gain that every block of a volume shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files.overlap import side_by_side
from fbdist.geometry.box import Box, ceil_div, three
from fbdist.methods.tensor.levels import SAMPLES, box_around, levels_of, sample_boxes
from fbdist.stages.region.reading import read_within
from fbdist.stages.sources import Region, Volume
from fbdist.stages.stage import Stage
from fbdist.storage.note import Note

#: Points along each side of the lattices on which a region is looked for, in turn.
_LATTICES = (8, 48, 256)


class FindLevels(Stage):
    """With a region, it reads nothing outside it."""

    name = "levels"

    def __init__(self, volume: Volume, note: Note, region: Region | None = None) -> None:
        self.volume, self.note, self.region = volume, note, region
        self.reads, self.writes = [volume, *(region.reads if region else [])], [note]
        self.settings = region and region.settings

    def process(self, payload: int) -> None:
        self.note.write(levels_of(side_by_side(self._sample, self._boxes(), at_once=9)))

    def _boxes(self) -> list[Box]:
        grid = self.volume.grid
        for points in _LATTICES if self.region else ():
            stride = three(ceil_div(n, points) for n in grid.shape)
            lattice = grid.strided(stride)
            if self.region and len(found := np.flatnonzero(self.region.on(lattice, lattice.box))):
                picked = np.unique(found[np.linspace(0, len(found) - 1, SAMPLES).astype(int)])
                places = np.transpose(np.unravel_index(picked, lattice.shape)) * stride
                return [box_around(place, grid.shape) for place in places.tolist()]
        return sample_boxes(grid.shape)

    def _sample(self, box: Box) -> NDArray[Any]:
        if self.region is None:
            return self.volume.read(box)
        inside = self.region.on(self.volume.grid, box)
        return read_within(self.volume, box, inside)[inside]
