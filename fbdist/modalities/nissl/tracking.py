"""Tracking within sections: the field that particles move on, and the algorithms that use it."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.plan import Plan
from fbdist.geometry.box import Box
from fbdist.job.tracking import Tracking
from fbdist.methods.nissl import tracking as tiles
from fbdist.methods.nissl.tracking import Steering, TileTracker, pack_field
from fbdist.modalities.nissl.slide import SectionBlocks, Slide, inner_layer, padded
from fbdist.modalities.nissl.survey import TISSUE
from fbdist.stages.sources import TrackerChoice
from fbdist.storage.layer import Encoding
from fbdist.storage.tally import Tally

_WAYS = {"fact": tiles.FIRST_PEAK, "fod_deterministic": tiles.NEAREST_PEAK, "fod_probabilistic": tiles.DRAWN}
#: Directions this many ρ apart are about independent, so a drawn one is kept for that far.
_HELD_RHOS = 2


class TrackingField(SectionBlocks):
    name = "nissl_field"
    pixel_bytes = 8

    def __init__(self, plan: Plan, slide: Slide, white_only: bool) -> None:
        names = ("cells", "white_matter", "peak_angle", "second_peak_angle", "godf")
        self.cells, self.white, self.first, self.second, self.godf = self.reads = [
            plan.layers[n] for n in names
        ]
        self.field = inner_layer(plan, "field", slide.tiles, Encoding("uint16", channels=tiles.CHANNELS))
        self.seedable = inner_layer(plan, "seedable", slide.grid, Encoding("uint8", kind="label"))
        self.writes, self.settings, self.white_only = [self.field, self.seedable], white_only, white_only
        self.cut(plan, slide, slide.tile)

    def compute(self, box: Box) -> tuple[list[NDArray[Any]], Tally]:
        coarse, (_, rows, columns) = box.coarsened(self.unit), box.shape
        peaks = np.concatenate([self.first.read(coarse), self.second.read(coarse)])
        usable = np.isfinite(peaks[0])
        if self.white_only:
            usable &= self.white.read(coarse)[0] > 0
        allowed = usable.repeat(self.unit[2], 1).repeat(self.unit[1], 0)
        allowed &= padded(self.cells.read(box)[0] >= TISSUE, allowed.shape)
        field = pack_field(allowed, peaks, self.godf.read(coarse)[:, 0])
        return [field, allowed[:rows, :columns].view(np.uint8)], {}


def plan_tile_tracking(plan: Plan, slide: Slide, tracking: Tracking, white_only: bool) -> None:
    if tracking.algorithm not in _WAYS:
        message = f"{tracking.algorithm} does not run on Nissl tiles. Use one of: {', '.join(_WAYS)}."
        raise plan.error("tracking.algorithm", message)
    steering = Steering(_WAYS[tracking.algorithm], 1, 0)
    if steering.way == tiles.DRAWN:
        held = max(1, round(_HELD_RHOS * slide.rho_um / tracking.step.um(plan.grid)))
        steering = Steering(steering.way, held, tracking.random_seed)
    stage = plan.add(TrackingField(plan, slide, white_only))
    tracker = functools.partial(TileTracker, steering)
    plan.trackers[tracking.algorithm] = TrackerChoice(stage.field, stage.seedable, tracker, steering)
