"""A series of sections with its tiles and patches, and the stages that work on it a block at a time."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.methods.nissl.tissue import TissueFinder
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.tally import Tally
from fbdist.storage.volume import Volume


@dataclass(frozen=True)
class Slide:
    volume: Volume
    #: The rows and columns that each section has. The rest of the volume is padding.
    sizes: Sequence[tuple[int, int]]
    #: The file of each section, or "".
    names: Sequence[str]
    #: In pixels, and one section thick.
    tile: Shape
    patch: Shape
    rho_um: float

    @property
    def grid(self) -> Grid:
        return self.volume.grid

    @property
    def tiles(self) -> Grid:
        return self.grid.coarsened(self.tile)

    @property
    def patches(self) -> Grid:
        return self.grid.coarsened(self.patch)

    @property
    def rho_vox(self) -> tuple[float, float]:
        return self.rho_um / self.grid.voxel_um[1], self.rho_um / self.grid.voxel_um[2]

    @property
    def finder(self) -> TissueFinder:
        return TissueFinder(self.patches.voxel_um[1:], self.rho_um)

    def section(self, k: int) -> Box:
        """The pixels of a section."""
        return Box((k, 0, 0), (k + 1, *self.sizes[k]))

    def inside(self, box: Box) -> Box:
        """The part of a flat box of pixels that is not padding."""
        return box.clipped(self.section(box.start[0]))


def inner_layer(draft: Draft, name: str, grid: Grid, encoding: Encoding) -> Layer:
    """A layer that only other stages read, and so is not among the result's maps."""
    return draft.folder.layer(f"record/nissl_{name}", grid, encoding)


def padded(values: NDArray[Any], shape: Sequence[int], fill: float = 0) -> NDArray[Any]:
    """The array, with its last two axes lengthened to those of `shape`."""
    if values.shape[-2:] == tuple(shape[-2:]):
        return values
    out = np.full((*values.shape[:-2], *shape[-2:]), fill, values.dtype)
    out[..., : values.shape[-2], : values.shape[-1]] = values
    return out


class SectionBlocks(BlockStage):
    """Its blocks are pixels of one section, in whole `unit`s. A layer has a value per pixel or per unit."""

    writes: Sequence[Layer]
    #: The memory that a task takes for each pixel of its block.
    pixel_bytes: float
    #: The layers that are NaN, not zero, where there is no value.
    undefined: Sequence[str] = ()

    def cut(self, draft: Draft, slide: Slide, unit: Shape, other_bytes: int = 0) -> None:
        self.slide, self.unit = slide, unit

        def task_bytes(block: Shape) -> int:
            per_unit = sum(layer.encoding.voxel_bytes for layer in self.writes)
            units = Box.of(block).coarsened(unit).size
            return int(self.pixel_bytes * Box.of(block).size) + 6 * per_unit * units + other_bytes

        self.tiling = draft.tiling(slide.grid.shape, task_bytes, unit, flat=True)
        self.task_bytes = task_bytes(self.tiling.block)

    def _box_in(self, layer: Layer, box: Box) -> Box:
        return box if layer.grid == self.slide.grid else box.coarsened(self.unit)

    def create(self) -> None:
        for layer in self.writes:
            layer.create(self._box_in(layer, Box.of(self.tiling.block)).shape, self.group)

    def process_block(self, box: Box) -> Tally:
        inside = self.slide.inside(box)
        arrays, tally = self.compute(inside) if inside.size else ([], {})
        for n, layer in enumerate(self.writes):
            target, fill = self._box_in(layer, box), np.nan if layer.name in self.undefined else 0
            if arrays:
                layer.write(target, padded(arrays[n], target.shape, fill)[..., None, :, :])
            elif fill:
                layer.write(target, np.full(target.shape, fill, layer.dtype))
        return tally

    @abstractmethod
    def compute(self, box: Box) -> tuple[list[NDArray[Any]], Tally]:
        """For a box without padding, the values (y, x) or (channel, y, x) of each layer in `writes`."""
