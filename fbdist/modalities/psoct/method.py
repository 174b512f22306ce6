"""The PS-OCT fit as an orientation method, and the stage that learns the scan's noise for it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fbdist.engine.stage import Item, Stage
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.geometry.samples import spread_boxes
from fbdist.methods.field import FRACTION_UNIT, Field
from fbdist.methods.psoct.fit import ANGLE_UNIT, Expectation, fit_axes
from fbdist.methods.psoct.neighbours import REACH, false_rim, sharpened
from fbdist.methods.psoct.noise import expectation_of
from fbdist.modalities.maps.conventions import ANGLE
from fbdist.modalities.psoct.views import Views
from fbdist.stages.orientation.masking import BlockMask, MaskRule
from fbdist.storage.layer import Encoding
from fbdist.storage.note import Note

# Birefringence stays a float, as labs give it in units from 1e-4 to thousands.
_IN_PLANE_MAPS = {"birefringence": Encoding("float32"), "in_plane": ANGLE}
_FURTHER_MAPS = {
    "through_plane": ANGLE,
    "residual": Encoding("uint16", FRACTION_UNIT),
    "uncertainty": Encoding("uint16", ANGLE_UNIT),
}
_BOXES, _SIDE, _MOST_PIXELS = 96, 96, 100_000


class FindNoise(Stage):
    name = "psoct_noise"
    only_samples = True

    def __init__(self, views: Views, note: Note) -> None:
        self.views, self.note = views, note
        self.reads, self.writes, self.settings = views.reads, [note], views.settings
        self.task_bytes = (24 * len(views.maps) * _BOXES + views.pixel_bytes) * _SIDE**2

    def process(self, payload: int) -> None:
        count, boxes = len(self.views.maps), spread_boxes(self.views.shape, _BOXES, _SIDE)
        samples = np.concatenate([np.reshape(self.views.read(box), (count, 2, -1)) for box in boxes], -1)
        samples = samples[:, :, (samples[:, 0] > 0).any(0)]
        stride = samples.shape[2] // _MOST_PIXELS + 1
        self.note.write(expectation_of(samples[:, :, ::stride], self.views.frames)._asdict())


class PsoctMethod:
    flat = True

    def __init__(self, grid: Grid, views: Views, noise: Note | None) -> None:
        """One view needs no `noise`."""
        self.grid, self.views, self.noise = grid, views, noise
        self.maps = _IN_PLANE_MAPS | _FURTHER_MAPS if noise else dict(_IN_PLANE_MAPS)
        self.reads: Sequence[Item] = [*views.reads, noise] if noise else views.reads
        self.halo: Shape = (0, REACH, REACH) if noise else (0, 0, 0)
        self.settings: Any = views.settings | ({"reach": REACH} if noise else {})

    def task_bytes(self, block: Shape) -> int:
        return (self.views.pixel_bytes + 80 * bool(self.noise)) * Box.of(block).grown(self.halo).size

    def compute(self, box: Box, rule: MaskRule, mask: BlockMask) -> Field | None:
        fields = [self._section(box.in_slice(k)) for k in range(box.start[0], box.stop[0])]
        if len(fields) == 1:
            return fields[0]
        maps = {name: np.concatenate([field.maps[name] for field in fields]) for name in self.maps}
        return Field(np.concatenate([field.directions for field in fields], 1), maps)

    def _section(self, box: Box) -> Field:
        expected = Expectation(**self.noise.value) if self.noise else Expectation()
        around = box.grown(self.halo).clipped(self.grid.box)
        views = self.views.read(around)
        field = fit_axes(views, self.views.frames, expected)
        if not self.noise:
            return field
        strengths = np.array([strength[0] for strength, _ in views], np.float32)
        if (rim := false_rim(strengths, field.directions[:, 0], expected)).any():
            field.keep_only(~rim[None])
        field.maps["uncertainty"] = sharpened(field.directions[:, 0], field.maps["uncertainty"][0])[None]
        keep = (..., *box.relative_to(around).slices)
        return Field(field.directions[keep].copy(), {name: m[keep].copy() for name, m in field.maps.items()})
