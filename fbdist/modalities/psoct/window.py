"""Cropped and downsampled views."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbdist.geometry.box import Box, Shape, three
from fbdist.methods.binning import cell_sizes, cell_sums
from fbdist.methods.psoct.angles import doubled, halved
from fbdist.modalities.psoct.maps import EnFace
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
        views = super().read(fine.relative_to(Box(three(-a for a in self.crop.start), self.crop.stop)))
        if self.factor == (1, 1, 1):
            return views
        # The views are averaged over the same pixels, or their ratio would be false.
        known = np.asarray(np.isfinite(views).all((0, 1)))
        counts = cell_sums(known, self.factor)
        counts[2 * counts < cell_sizes(box, self.factor, self.crop.shape)] = np.nan
        means = (cell_sums(np.where(known, doubled(*view), 0), self.factor) / counts for view in views)
        return [(mean[0].astype(np.float32), halved(mean[1], mean[2])) for mean in means]


def windowed(draft: Draft, views: Views) -> Views:
    """With the job's `crop` and `downsample`, which it applies to the plan's grid."""
    crop, factor = window_of(draft, draft.grid)
    if (crop, factor) == (draft.grid.box, (1, 1, 1)):
        return views
    draft.grid = draft.grid.cropped(crop).coarsened(factor)
    return WindowedViews(**vars(views), crop=crop, factor=factor)
