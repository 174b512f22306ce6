"""The one offset and gain that every block of a volume shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Stage
from fbdist.files.overlap import side_by_side
from fbdist.geometry.box import Box, ceil_div, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.samples import MOST_SAMPLES, sample_at, sample_boxes
from fbdist.methods.tensor.normalisation import normalisation_of
from fbdist.stages.regions.reading import read_within
from fbdist.stages.sources import Region
from fbdist.storage.note import Note
from fbdist.storage.volume import Volume

#: Points along each side of the lattices on which a region is looked for, in turn.
_LATTICES = (8, 48, 256)
_AT_ONCE = 9


class FindNormalisation(Stage):
    """With a region, it reads nothing outside it, unless that is too thin to be found."""

    name = "levels"  # as results have it
    only_samples = True

    def __init__(
        self, volume: Volume, note: Note, region: Region | None = None, rounds: bool = False
    ) -> None:
        """With `rounds`, it seldom changes with the region, so that stored directions can be narrowed."""
        self.volume, self.note, self.region, self.rounds = volume, note, region, bool(region and rounds)
        self.reads, self.writes = [volume, *(region.reads if region else [])], [note]
        self.settings = region and {"region": region.settings} | ({"rounded": True} if rounds else {})
        self.as_released = (None, [volume]) if region else None

    def process(self, payload: int) -> None:
        volume, region = self.volume, self.region
        if region and (boxes := boxes_in(region, volume.grid)):
            samples = side_by_side(lambda box: _voxels_in(region, volume, box), boxes, _AT_ONCE)
        else:
            samples = side_by_side(volume.read, sample_boxes(volume.grid.shape), _AT_ONCE)
        found = normalisation_of(samples)
        self.note.write(found.rounded() if self.rounds else found)


def boxes_in(region: Region, grid: Grid) -> list[Box]:
    for points in _LATTICES:
        stride = three(ceil_div(n, points) for n in grid.shape)
        lattice = grid.strided(stride)
        if len(found := np.flatnonzero(region.on(lattice, lattice.box))):
            picked = np.unique(found[np.linspace(0, len(found) - 1, MOST_SAMPLES).astype(int)])
            places = np.transpose(np.unravel_index(picked, lattice.shape)) * stride
            return [sample_at(place, grid.shape) for place in places.tolist()]
    return []


def _voxels_in(region: Region, volume: Volume, box: Box) -> NDArray[Any]:
    inside = region.on(volume.grid, box)
    return read_within(volume, box, inside)[inside]
