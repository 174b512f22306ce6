"""Inputs for the benchmarks that are quick to make at any size."""

import itertools

import numpy as np
from scipy import ndimage

from fbdist.files.location import Location
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.storage.layer import Encoding, Layer

PERIOD = 256


def periodic_fibres():
    """A noisy 8-bit cube of wavy oblique fibres that joins up with itself on every side."""
    random = np.random.default_rng(0)
    section = ndimage.gaussian_filter(random.normal(size=(PERIOD, PERIOD)), 1.5, mode="wrap")
    section = (128 + 35 * section / section.std()).astype(np.float32)
    cube = np.empty((PERIOD,) * 3, np.uint8)
    for z in range(PERIOD):
        turn = 2 * np.pi * z / PERIOD
        shift = (16 * np.sin(turn), z + 16 * np.cos(turn))
        plane = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(section), shift)).real
        cube[z] = (plane + random.normal(0, 5, plane.shape)).clip(0, 255)
    return cube


def write_scan(path, shape, cube=None, noise=False):
    """An OME-Zarr of 1 µm voxels that repeats the cube. With `noise`, no two repeats are the same."""
    random = np.random.default_rng(0)
    cube = periodic_fibres() if cube is None else cube
    layer = Layer(Location.parse(path), Grid(tuple(shape), (1.0, 1.0, 1.0)), Encoding("uint8"))
    layer.create(cube.shape)
    for box in Tiling(layer.grid.shape, cube.shape):
        part = cube[tuple(map(slice, box.shape))]
        layer.write(box, part ^ random.integers(0, 8, part.shape, np.uint8) if noise else part)
    layer.publish()
    return {"path": str(path)}


def linked_scan(path, side, cube=None):
    """As `write_scan`, for a side of whole periods. Its shards are links to one file, so it takes no room."""
    cube = periodic_fibres() if cube is None else cube
    layer = Layer(Location.parse(path), Grid((side,) * 3, (1.0, 1.0, 1.0)), Encoding("uint8"))
    layer.create(cube.shape)
    layer.write(Box.of(cube.shape), cube)
    for place in itertools.islice(np.ndindex((side // PERIOD,) * 3), 1, None):
        shard = path.joinpath("0/c", *map(str, place))
        shard.parent.mkdir(parents=True, exist_ok=True)
        shard.hardlink_to(path / "0/c/0/0/0")
    layer.publish()
    return {"path": str(path)}
