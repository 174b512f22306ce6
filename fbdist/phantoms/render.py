"""Writing a scene as an 8-bit OME-Zarr scan with noise, and its true directions, block by block."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from fbdist.compiled import kernel
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling, rounded_block
from fbdist.methods.field import DIRECTION_UNIT, stored_directions
from fbdist.methods.random import uniform
from fbdist.phantoms.options import Options
from fbdist.storage.layer import Encoding, Layer, write_together

#: For a box: brightness from 0 to 1, and unit directions (3, z, y, x) that are zero where none is true.
Scene = Callable[[Box], tuple[NDArray[np.float32], NDArray[np.float32]]]

BACKGROUND, CONTRAST = 40, 170
DEFAULT_NOISE = 0.03
_QUANTILES = ndtri((np.arange(4096) + 0.5) / 4096).astype(np.float32)


def normal_noise(box: Box, shape: Shape, seed: int) -> NDArray[np.float32]:
    """Standard normal values that depend on the voxel's place in the whole volume alone."""
    out = np.empty(box.shape, np.float32)
    _fill_noise(out, box.start, shape, seed, _QUANTILES)
    return out


@kernel
def _fill_noise(
    out: NDArray[np.float32], start: Shape, shape: Shape, seed: int, quantiles: NDArray[np.float32]
) -> None:
    for k, j in np.ndindex(out.shape[:2]):
        row = (start[0] + k) * shape[1] + start[1] + j
        for i in range(out.shape[2]):
            out[k, j, i] = quantiles[int(uniform(seed, row, start[2] + i) * len(quantiles))]


def write_scene(out: Location, grid: Grid, scene: Scene, options: Options) -> None:
    scan = Layer(out, grid, Encoding("uint8"))
    truth = Layer(out / "truth.ome.zarr", grid, Encoding("int16", DIRECTION_UNIT, 3, "axis"))
    noise = DEFAULT_NOISE if options.noise is None else options.noise
    tiling = Tiling(grid.shape, rounded_block(grid.shape, 128))
    for layer in (scan, truth):
        layer.create(tiling.block)
    for box in tiling:
        brightness, directions = scene(box)
        if noise:
            brightness = brightness + np.float32(noise) * normal_noise(box, grid.shape, options.seed)
        voxels = np.rint(BACKGROUND + CONTRAST * brightness).clip(0, 255).astype(np.uint8)
        write_together(box, [(scan, voxels), (truth, stored_directions(directions))])
    for layer in (truth, scan):
        layer.publish()
