"""What the stages on the reference's grid share.

Their blocks follow from the geometry and never from `execution`. So the libraries' matrix products, whose
last bits depend on how many voxels they are given, see the same voxels in every run.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Stage
from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.storage.layer import Encoding, Layer, write_together

SIDE = 16
SCALAR, LABEL = Encoding("float32"), Encoding("uint8", kind="label")
#: The memory that DIPY, SciPy and matplotlib take once imported.
LIBRARY_BYTES = 60 * 2**20


def blocks_of(grid: Grid, side: int = SIDE) -> Tiling:
    return Tiling(grid.shape, three(min(side, n) for n in grid.shape))


def harmonics_of(count: int) -> Encoding:
    return Encoding("float32", 1, count, "harmonics")


def axes_of(count: int) -> Encoding:
    return Encoding("float32", 1, 3 * count, "axis")


def write_voxels(box: Box, where: NDArray[np.bool_], writes: Sequence[tuple[Layer, NDArray[Any]]]) -> None:
    """Write values (voxel, ...) to the chosen voxels of a block, and zero to the others."""
    blocks = []
    for layer, values in writes:
        block = np.zeros((layer.encoding.channels or 1, *box.shape), layer.dtype)
        block[:, where] = values.reshape(len(values), len(block)).T
        blocks.append((layer, block if layer.encoding.channels else block[0]))
    write_together(box, blocks)


class WholeStage(Stage):
    """One task, which writes whole layers."""

    def create(self) -> None:
        for item in self.writes:
            if isinstance(item, Layer):
                item.create(blocks_of(item.grid, 4 * SIDE).block)
