"""Tracking within sections: the field that particles move on, and the algorithms that use it."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box
from fbdist.job.tracking import Tracking
from fbdist.methods.nissl import tracking as tiles
from fbdist.methods.nissl.tracking import Steering, TileTracker, pack_field
from fbdist.modalities.nissl.slide import SectionBlocks, inner_layer, padded
from fbdist.modalities.nissl.survey import TISSUE, Cells
from fbdist.modalities.nissl.tiles import TileLayers
from fbdist.stages.draft import Draft
from fbdist.stages.sources import TrackerChoice
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.tally import Tally

_WAYS = {
    "fact": (tiles.FIRST_PEAK, "by FACT on the tiles' peaks"),
    "fod_deterministic": (tiles.NEAREST_PEAK, "deterministically on the tiles' histograms"),
    "fod_probabilistic": (tiles.DRAWN, "probabilistically on the tiles' histograms"),
}
#: Directions this many ρ apart are about independent, so a drawn one is kept for that far.
_HELD_RHOS = 2


class TrackingField(SectionBlocks):
    name = "nissl_field"
    pixel_bytes = 8

    def __init__(
        self, draft: Draft, cells: Cells, white: Layer, measures: TileLayers, white_only: bool
    ) -> None:
        slide, self.cells, self.white, self.godf = cells.slide, cells.layer, white, measures.godf
        self.first, self.second = measures.peak_angle, measures.second_peak_angle
        self.reads = [self.cells, white, self.first, self.second, self.godf]
        self.field = inner_layer(draft, "field", slide.tiles, Encoding("uint16", channels=tiles.CHANNELS))
        self.seedable = inner_layer(draft, "seedable", slide.grid, Encoding("uint8", kind="label"))
        self.writes, self.settings, self.white_only = [self.field, self.seedable], white_only, white_only
        self.cut(draft, slide, slide.tile)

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


def plan_tile_tracking(
    draft: Draft, cells: Cells, white: Layer, measures: TileLayers, tracking: Tracking, white_only: bool
) -> TrackerChoice:
    if tracking.algorithm not in _WAYS:
        message = f"{tracking.algorithm} does not run on Nissl tiles. Use one of: {', '.join(_WAYS)}."
        raise draft.error("tracking.algorithm", message)
    way, words = _WAYS[tracking.algorithm]
    steering = Steering(way, 1, 0)
    if steering.way == tiles.DRAWN:
        held = max(1, round(_HELD_RHOS * cells.slide.rho_um / tracking.step.um(draft.grid)))
        steering = Steering(steering.way, held, tracking.random_seed)
    stage = draft.add(TrackingField(draft, cells, white, measures, white_only))
    tracker = functools.partial(TileTracker, steering)
    return TrackerChoice(stage.field, stage.seedable, tracker, f"in the plane, {words}", steering)
