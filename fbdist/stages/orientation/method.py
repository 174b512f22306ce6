"""What a modality gives: a way from its input to directions, and the job's mask around it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.methods.field import DIRECTION_UNIT, Field
from fbdist.stages.orientation.masking import BlockMask, MaskRule
from fbdist.storage.layer import Encoding
from fbdist.storage.tally import Tally

DIRECTIONS = Encoding("int16", DIRECTION_UNIT, channels=3, kind="axis")
MASK = Encoding("uint8", kind="label")
NO_DIRECTION = "having no direction"


class Method(Protocol):
    """A modality's way from its input to directions."""

    #: Of the directions.
    grid: Grid
    maps: dict[str, Encoding]
    #: How far beyond a block it reads, in voxels of `grid`.
    halo: Shape
    #: Whether sections are independent, so that a block should be one section thick.
    flat: bool
    reads: Sequence[Item]
    settings: Any

    def task_bytes(self, block: Shape) -> int:
        """The memory that it takes for a block, beside the field that it returns."""

    def compute(self, box: Box, rule: MaskRule, mask: BlockMask) -> Field | None:
        """The field of a box. It narrows `mask` by what only it sees, and gives None if nothing is left."""


@dataclass(frozen=True)
class MaskedMethod:
    method: Method
    rule: MaskRule

    @property
    def mask_grid(self) -> Grid:
        """A method whose directions are sparse names the finer grid of its mask."""
        return getattr(self.method, "mask_grid", self.method.grid)

    @property
    def stride(self) -> Shape:
        return self.method.grid.stride_over(self.mask_grid)

    @property
    def reads(self) -> Sequence[Item]:
        return [*self.method.reads, *self.rule.reads]

    @property
    def settings(self) -> Any:
        return {"method": self.method.settings, "mask": self.rule.settings}

    def task_bytes(self, block: Shape, copies: int) -> int:
        """With so many copies of the field."""
        stored = sum(encoding.voxel_bytes for encoding in (DIRECTIONS, MASK, *self.method.maps.values()))
        return self.method.task_bytes(block) + copies * stored * Box.of(block).size

    def compute(self, box: Box) -> tuple[Field | None, Tally]:
        """The masked field, with the map `mask`. None stands for a field that is all zero."""
        mask = self.rule.begin(self.method.grid, box)
        field = self.method.compute(box, self.rule, mask) if mask.left else None
        if field is not None:
            for name, encoding in self.method.maps.items():
                self.rule.limit(mask, name, field.maps[name], encoding.unit)
            if mask.allowed is not None and mask.left < box.size:
                field.keep_only(mask.allowed)
            field.maps["mask"] = field.has_fibre().view(np.uint8)
            mask.count_down_to(int(np.count_nonzero(field.maps["mask"])), NO_DIRECTION)
        return field, mask.tally | {"fibre voxels": mask.left}
