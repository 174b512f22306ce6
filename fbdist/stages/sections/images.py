"""Aligned sections of a scan's own brightness, for the modalities that filter it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.formats.sections import SectionSeries
from fbdist.geometry.box import Box, Shape
from fbdist.methods.planar.raster import box_under
from fbdist.methods.sections.moving import image_at
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.filters import Filter
from fbdist.stages.sections.alignment import SectionAlignment, plan_alignment, skipped_sections
from fbdist.stages.sections.series import SectionStack


class Sized(Filter):
    """NaN beyond the rows and columns that each section has."""

    def __init__(self, source: Filter, sizes: Sequence[Sequence[int]]) -> None:
        self._follow(source, {"sizes": sizes})
        self.sizes = sizes

    def read(self, box: Box) -> NDArray[Any]:
        voxels = self.source.read(box)
        for plane, (rows, columns) in zip(voxels, self.sizes[box.slices[0]], strict=True):
            plane[max(0, rows - box.start[1]) :] = plane[:, max(0, columns - box.start[2]) :] = np.nan
        return voxels

    def task_bytes(self, block: Shape) -> int:
        return self.source.task_bytes(block)


class AlignedImages(Filter):
    """With `fills`, what a section does not cover gets the brightness of its edge in place of NaN."""

    def __init__(self, alignment: SectionAlignment, fills: bool) -> None:
        self._follow(alignment.stack.picture, {"aligned": fills})
        self.alignment, self.fills, self.reads = alignment, fills, [*self.reads, *alignment.products]

    def read(self, box: Box) -> NDArray[Any]:
        out = np.zeros(box.shape, self.dtype)
        for k, plane in enumerate(out, box.start[0]):
            sources = self.alignment.sources(k)
            if not (sources or self.fills):
                plane[...] = np.nan
            for source in sources:
                places = self.alignment.reading(source, box)[0]
                under = (
                    box_under(places, source.section, self.grid.shape).grown((0, 1, 1)).clipped(self.grid.box)
                )
                moved = image_at(self.source.read(under)[0], under.start[1:], places)
                if self.fills:
                    moved[np.isnan(moved)] = self.alignment.placed.seen[source.section].edge
                plane += (moved * source.gain + source.offset) * source.share
        return out

    def task_bytes(self, block: Shape) -> int:
        # A block that is turned by 45° lies over a square of its two sides together.
        under = Box.of((1, *[int(0.75 * (block[1] + block[2])) + 32] * 2)).clipped(self.grid.box)
        return (
            self.source.task_bytes(under.shape) + (80 + block[0] * self.dtype.itemsize) * block[1] * block[2]
        )


def aligned_images(draft: Draft, source: Filter, series: object = None, crop: Box | None = None) -> Filter:
    """`series` is the scan that `source` shows a `crop` of."""
    options, names = draft.job.input.sections, getattr(series, "names", None)
    assert options
    if source.grid.shape[0] == 1:
        draft.warnings.append("input.sections has no effect on a single section.")
        return source
    if isinstance(series, SectionSeries) and crop:
        source = Sized(source, (np.array(series.sizes[crop.slices[0]]) - crop.start[1:]).tolist())
    names = names[crop.slices[0]] if names and crop else [""] * source.grid.shape[0]
    skipped = skipped_sections(draft, source.grid.origin_um[0])
    stack = SectionStack(source, options, names, skipped, options.even is not False)
    return AlignedImages(plan_alignment(draft, stack), not draft.modality.takes_nan)
