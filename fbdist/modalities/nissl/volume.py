"""The 3D structure tensor through aligned Nissl sections, as an orientation method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape
from fbdist.methods.binning import spread_over
from fbdist.methods.field import Field
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.volume import orient, working_bytes
from fbdist.modalities.nissl.method import MAPS
from fbdist.modalities.nissl.survey import TISSUE, Cells
from fbdist.stages.orientation.masking import BlockMask, MaskRule
from fbdist.storage.layer import Layer
from fbdist.storage.note import Note


class NisslVolumeMethod:
    flat, maps = False, MAPS

    def __init__(self, cells: Cells, white: Layer | None, normalisation: Note, scale: Scale) -> None:
        self.slide, self.cells, self.white, self.normalisation = (
            cells.slide,
            cells.layer,
            white,
            normalisation,
        )
        self.grid, self.scale, self.halo = cells.slide.grid, scale, scale.halo
        self.reads: Sequence[Item] = [self.slide.volume, self.cells, normalisation, *filter(None, [white])]
        self.settings: Any = {"sigma_um": scale.sigma, "rho_um": scale.rho, "dimensions": 3}

    def task_bytes(self, block: Shape) -> int:
        voxels = Box.of(map(min, Box.of(block).grown(self.halo).shape, self.grid.shape)).size
        reading = 3 * voxels * self.slide.volume.dtype.itemsize + 4 * Box.of(block).size
        return reading + working_bytes(block, self.scale, (1, 1, 1))

    def compute(self, box: Box, rule: MaskRule, mask: BlockMask) -> Field | None:
        mask.require("glass and its edge", self.cells.read(box) >= TISSUE)
        if self.white:
            white = self.white.read(box.coarsened(self.slide.tile))
            mask.require("grey matter", spread_over(white, self.slide.tile, box) > 0)
        if not mask.left:
            return None
        with_halo = box.grown(self.halo).clipped(self.grid.box)
        image, keep = self.slide.volume.read(with_halo), box.relative_to(with_halo)
        rule.limit(mask, "intensity", image[keep.slices])
        out = orient(image, self.scale, Normalisation(*self.normalisation.value), keep=keep, stored=True)
        return Field(out[:3], {"fa": out[3].view(np.uint16), "confidence": out[4].view(np.uint16)})
