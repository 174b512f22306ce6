"""Images that the viewer shows and the result does not store. Each chunk is made when it is asked for."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.pyramid import Pyramid
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Transform
from fbdist.methods.peaks import MOST_PEAKS, find_peaks
from fbdist.scenes.sources import carried_values
from fbdist.stages.sources import Region
from fbdist.storage.layer import Encoding
from fbdist.storage.volume import Volume

_COARSEST_SIDE, _READ_SIDE = 128, 256


@dataclass(frozen=True)
class _DerivedVolume:
    location: Location
    grid: Grid
    dtype: np.dtype[Any]
    read: Callable[[Box], NDArray[Any]]


def _halvings(grid: Grid, flat: bool) -> Iterator[Grid]:
    yield grid
    while max(grid.shape[flat:]) > _COARSEST_SIDE:
        yield (grid := grid.coarsened((1 if flat or grid.shape[0] == 1 else 2, 2, 2)))


def with_levels(image: Pyramid, count: int, flat: bool) -> Pyramid:
    """With coarser levels than are stored, which take single voxels of the last that is."""

    def read(step: Shape, box: Box) -> NDArray[Any]:
        found, side = np.zeros(box.shape, last.dtype), max(1, _READ_SIDE // max(step))
        places = [
            np.minimum(np.arange(start, stop) * s + s // 2, n - 1)
            for start, stop, s, n in zip(box.start, box.stop, step, last.grid.shape, strict=True)
        ]
        for corner in itertools.product(*(range(0, n, side) for n in box.shape)):
            piece = tuple(slice(start, start + side) for start in corner)
            taken = [each[part] for each, part in zip(places, piece, strict=True)]
            around = Box(three(int(each[0]) for each in taken), three(int(each[-1]) + 1 for each in taken))
            found[piece] = last.read(around)[np.ix_(*(each - each[0] for each in taken))]
        return found

    last, levels = image.levels[-1], list(image.levels)
    for halvings in range(1, count - len(levels) + 1):
        step = (1 if flat or last.grid.shape[0] == 1 else 2**halvings, 2**halvings, 2**halvings)
        levels.append(
            _DerivedVolume(last.location, last.grid.coarsened(step), last.dtype, partial(read, step))
        )
    return replace(image, levels=levels)


def region_image(name: str, region: Region, grid: Grid, flat: bool, location: Location) -> Pyramid:
    levels = [
        _DerivedVolume(location, g, np.dtype("uint8"), partial(region.on, g)) for g in _halvings(grid, flat)
    ]
    return Pyramid(name, levels, Encoding("uint8", kind="label"))


def carried_image(image: Pyramid, transform: Transform, grid: Grid, flat: bool) -> Pyramid:
    """An MRI's map in the scan's frame, on voxels of a third the size of its own."""

    def read(on: Grid, box: Box) -> NDArray[np.float32]:
        points = np.stack(np.broadcast_arrays(*np.ix_(*(c.ravel() for c in on.centres_um(box))))[::-1], -1)
        values = carried_values(image, transform, points)
        return values if image.encoding.channels else values[0]

    factor = three(max(1, int(image.grid.vox_um / 3 / side)) for side in grid.voxel_um)
    grids, location = _halvings(grid.coarsened(factor), flat), image.levels[0].location
    levels = [_DerivedVolume(location, g, np.dtype("float32"), partial(read, g)) for g in grids]
    return Pyramid(image.name, levels, Encoding("float32", 1, image.encoding.channels, image.encoding.kind))


def peak_image(fod: Pyramid, flat: bool) -> Pyramid:
    """Each cell's peaks as vectors, the highest of length one."""

    def read(level: Volume, box: Box) -> NDArray[np.float32]:
        directions, amplitudes = find_peaks(fod.decoded(level.read(box)), flat)
        lengths = amplitudes / np.maximum(amplitudes[0], np.float32(1e-30))
        return (directions * lengths[:, None]).reshape(-1, *box.shape)

    levels = [_DerivedVolume(v.location, v.grid, np.dtype("float32"), partial(read, v)) for v in fod.levels]
    return Pyramid(f"{fod.name}_peaks", levels, Encoding("float32", 1, 3 * MOST_PEAKS, "peaks"))
