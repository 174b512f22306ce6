"""An image as figures take it, and where it lies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.grid import Grid
from fbdist.storage.layer import Encoding
from fbdist.storage.volume import Volume


@dataclass(frozen=True)
class Pyramid:
    """An image at every resolution that is stored, the finest first."""

    name: str
    levels: Sequence[Volume]
    encoding: Encoding

    @property
    def grid(self) -> Grid:
        return self.levels[0].grid

    def decoded(self, stored: NDArray[Any]) -> NDArray[np.float32]:
        return stored.astype(np.float32) / np.float32(self.encoding.unit)


def bounds_um(grid: Grid) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The outer corners of a grid, as (z, y, x)."""
    low = np.subtract(grid.origin_um, np.divide(grid.voxel_um, 2))
    return low, low + grid.extent_um


def middle_um(grid: Grid) -> NDArray[np.float64]:
    return np.mean(bounds_um(grid), 0)


def same_frame(grid: Grid, other: Grid) -> bool:
    """Whether two grids cover the same tissue, as a map and its scan do, and an MRI need not."""
    slack = np.maximum(grid.voxel_um, other.voxel_um)
    near = np.abs(np.subtract(bounds_um(grid), bounds_um(other))) <= slack
    return bool(near.all()) and np.allclose(grid.rotation, other.rotation)
