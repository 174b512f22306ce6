"""The 2D structure tensor near stained cells, as an orientation method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape
from fbdist.methods.field import FRACTION_UNIT, Field
from fbdist.methods.nissl.cells import near_cells
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.plane import in_plane, plane_working_bytes
from fbdist.methods.tensor.volume import orient
from fbdist.modalities.nissl.slide import padded
from fbdist.modalities.nissl.survey import CELL, TISSUE, Cells
from fbdist.stages.orientation.masking import BlockMask, MaskRule
from fbdist.storage.layer import Encoding
from fbdist.storage.note import Note

MAPS = dict.fromkeys(("fa", "confidence"), Encoding("uint16", FRACTION_UNIT))


class NisslMethod:
    flat, maps = True, MAPS

    def __init__(self, cells: Cells, normalisation: Note, sigma_um: float) -> None:
        slide, self.survey = cells.slide, cells
        self.slide, self.cells, self.normalisation, self.grid = slide, cells.layer, normalisation, slide.grid
        self.scale = in_plane(Scale(sigma_um, slide.rho_um, slide.grid.voxel_um))
        self.halo: Shape = (0, *self.scale.halo[1:])
        self.reads: Sequence[Item] = [slide.volume, cells.layer, normalisation]
        self.settings: Any = {"sigma_um": sigma_um, "rho_um": slide.rho_um}

    def task_bytes(self, block: Shape) -> int:
        pixels = Box.of(map(min, Box.of(block).grown(self.halo).shape, self.grid.shape)).size
        working = plane_working_bytes(block, self.scale, (1, 1, 1))
        return pixels * (3 * self.slide.volume.dtype.itemsize + 8) + working

    def compute(self, box: Box, rule: MaskRule, mask: BlockMask) -> Field | None:
        inside = self.slide.inside(box)
        if not inside.size:
            mask.count_down_to(0, "padding")
            return None
        with_halo = self.slide.inside(inside.grown(self.halo))
        classes, keep = self.cells.read(with_halo), inside.relative_to(with_halo)
        mask.require("glass and its edge", padded(classes[keep.slices] >= TISSUE, box.shape))
        if not mask.left:
            return None
        near = near_cells(classes[0] == CELL, self.slide.rho_vox)[None]
        mask.require("being far from any cell", padded(near[keep.slices], box.shape))
        image = self.slide.volume.read(with_halo)
        rule.limit(mask, "intensity", padded(image[keep.slices], box.shape))
        if not mask.left:
            return None
        out = padded(
            orient(image, self.scale, Normalisation(*self.normalisation.value), keep=keep, stored=True),
            box.shape,
        )
        return Field(out[:3], {"fa": out[3].view(np.uint16), "confidence": out[4].view(np.uint16)})
