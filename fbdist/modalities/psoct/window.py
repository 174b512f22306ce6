"""Cropped and downsampled views."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbdist.geometry.box import Box, Shape, three
from fbdist.methods.binning import cell_sizes, cell_sums
from fbdist.methods.psoct.angles import doubled, halved
from fbdist.modalities.psoct.maps import EnFace, Maps
from fbdist.modalities.psoct.views import Views
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.planner import window_of


@dataclass(frozen=True, kw_only=True)
class WindowedViews(Views):
    """Measurements are averaged before the fit, which then sees less noise."""

    crop: Box
    factor: Shape

    @property
    def shape(self) -> Shape:
        return Box.of(self.crop.shape).coarsened(self.factor).shape

    @property
    def settings(self) -> Any:
        return super().settings | {"crop": [self.crop.start, self.crop.stop], "downsample": self.factor}

    @property
    def pixel_bytes(self) -> int:
        return (super().pixel_bytes + 48) * math.prod(self.factor)

    def read(self, box: Box) -> list[EnFace]:
        fine = box.scaled(self.factor).clipped(Box.of(self.crop.shape))
        views = super().read(_in_whole(fine, self.crop))
        if self.factor == (1, 1, 1):
            return views
        # The views are averaged over the same pixels, or their ratio would be false.
        known = np.asarray(np.isfinite(views).all((0, 1)))
        counts = cell_sums(known, self.factor)
        counts[2 * counts < cell_sizes(box, self.factor, self.crop.shape)] = np.nan
        means = (cell_sums(np.where(known, doubled(*view), 0), self.factor) / counts for view in views)
        return [(mean[0].astype(np.float32), halved(mean[1], mean[2])) for mean in means]


class CroppedMaps:
    def __init__(self, whole: Maps, crop: Box) -> None:
        self.whole, self.crop, self.shape, self.reads = whole, crop, crop.shape, whole.reads
        self.settings: Any = [whole.settings, crop.start, crop.stop]
        self.pixel_bytes, self.decoding_bytes = whole.pixel_bytes, whole.decoding_bytes

    def read(self, box: Box) -> EnFace:
        return self.whole.read(_in_whole(box, self.crop))


def _in_whole(box: Box, crop: Box) -> Box:
    return box.relative_to(Box(three(-a for a in crop.start), crop.stop))


def cropped_early(
    draft: Draft, maps: list[Maps], keeps_sections_whole: bool
) -> tuple[list[Maps], Box, Shape]:
    """As much of the job's `crop` as may come before registration; the rest of it; and `downsample`."""
    whole = draft.grid
    crop, factor = window_of(draft, whole)
    early = Box((crop.start[0], 0, 0), (crop.stop[0], *whole.shape[1:])) if keeps_sections_whole else crop
    if early != whole.box:
        draft.grid, maps = whole.cropped(early), [CroppedMaps(each, early) for each in maps]
    return maps, crop.relative_to(early), factor


def windowed(draft: Draft, views: Views, crop: Box, factor: Shape) -> Views:
    """Applies them to the plan's grid too."""
    if (crop, factor) == (draft.grid.box, (1, 1, 1)):
        return views
    draft.grid = draft.grid.cropped(crop).coarsened(factor)
    return WindowedViews(**vars(views), crop=crop, factor=factor)
