"""The 2D structure tensor near stained cells, as an orientation method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape
from fbdist.methods.field import FRACTION_UNIT, Field
from fbdist.methods.nissl.cells import near_cells
from fbdist.methods.nissl.noise import MOST_SIGMA_UM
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
#: Nearer to the image's edge than this many ρ, the window rests on the last row, which biases the angle.
_EDGE_RHOS = 1.25


class NisslMethod:
    flat, maps = True, MAPS

    def __init__(self, cells: Cells, normalisation: Note, sigma_um: float | Note) -> None:
        """A note holds the σ of each section."""
        slide, self.survey = cells.slide, cells
        self.slide, self.cells, self.normalisation, self.grid = slide, cells.layer, normalisation, slide.grid
        self.sigmas = sigma_um if isinstance(sigma_um, Note) else None
        given = None if isinstance(sigma_um, Note) else sigma_um
        #: At its widest.
        self.scale = self._scale(MOST_SIGMA_UM if given is None else given)
        self.halo: Shape = (0, *self.scale.halo[1:])
        self.reads: Sequence[Item] = [slide.volume, cells.layer, normalisation, *filter(None, [self.sigmas])]
        self.settings: Any = {"sigma_um": given, "rho_um": slide.rho_um, "edge_rhos": _EDGE_RHOS}

    def _scale(self, sigma_um: float) -> Scale:
        return in_plane(Scale(sigma_um, self.slide.rho_um, self.grid.voxel_um))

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
        down, across = (int(_EDGE_RHOS * rho + 0.5) for rho in self.slide.rho_vox)
        if (inner := self.slide.section(box.start[0]).grown((0, -down, -across)).clipped(box)) != inside:
            is_inner = np.zeros(box.shape, bool)
            is_inner[inner.relative_to(box).slices] = inner.size > 0
            mask.require("the image's edge", is_inner)
        if not mask.left:
            return None
        near = near_cells(classes[0] == CELL, self.slide.rho_vox)[None]
        mask.require("being far from any cell", padded(near[keep.slices], box.shape))
        image = self.slide.volume.read(with_halo)
        rule.limit(mask, "intensity", padded(image[keep.slices], box.shape))
        if not mask.left:
            return None
        scale = self._scale(self.sigmas.value[box.start[0]]) if self.sigmas else self.scale
        out = padded(
            orient(image, scale, Normalisation(*self.normalisation.value), keep=keep, stored=True),
            box.shape,
        )
        return Field(out[:3], {"fa": out[3].view(np.uint16), "confidence": out[4].view(np.uint16)})
