"""A series of sections, and the small picture of each by which they are compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fbdist.engine.stage import ResultStage
from fbdist.geometry.box import Box
from fbdist.job.sections import Sections
from fbdist.methods.binning import binned_plane, overview_step
from fbdist.methods.planar.raster import Raster
from fbdist.methods.sections.chain import Frame
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.filters import Filter
from fbdist.storage.layer import Encoding

#: The longest side of an overview: of sections that are aligned, and of those that are only checked.
_SIDE, _CHECKED_SIDE = 1280, 256


@dataclass(frozen=True)
class SectionStack:
    #: What shows the anatomy, with NaN beyond a section's edge.
    picture: Filter
    #: None if the series is only checked.
    options: Sections | None
    #: The file of each section, or "".
    names: Sequence[str]
    #: The sections that a crop leaves out before the first.
    skipped: int = 0
    evens: bool = False

    @property
    def count(self) -> int:
        return self.picture.grid.shape[0]

    @property
    def align(self) -> str:
        return self.options.align if self.options else "none"

    @property
    def frame(self) -> Frame:
        grid = self.picture.grid
        return Frame(*grid.shape[1:], grid.voxel_um[1] / grid.voxel_um[2])

    def label(self, k: int) -> str:
        return f"{k + self.skipped}" + f" ({self.names[k]})" * bool(self.names[k])


class Seen(NamedTuple):
    #: The start and stop (y, x) of what has data, in pixels.
    outline: list[int]
    #: The usual value along that outline, which is glass if the section has any around it.
    edge: float


class Overviews(ResultStage[Seen]):
    """A task is a section. One that shows nothing has no result, and counts as missing."""

    name, result = "section_overviews", Seen

    def __init__(self, draft: Draft, stack: SectionStack) -> None:
        self.stack, grid = stack, stack.picture.grid
        self.step = overview_step(grid.shape, _CHECKED_SIDE if stack.align == "none" else _SIDE)
        coarse = grid.coarsened((1, self.step, self.step))
        self.layer = draft.folder.layer("work/section_overviews", coarse, Encoding("float32"))
        self.note, self.pixels = draft.folder.note(self.name), coarse.shape[1] * coarse.shape[2]
        self.reads, self.writes, self.settings = (
            stack.picture.reads,
            [self.layer, self.note],
            stack.picture.settings,
        )
        piece = Box.of((1, 1024, 1024)).clipped(grid.box)
        self.task_bytes = stack.picture.task_bytes(piece.shape) + 16 * piece.size + 16 * self.pixels

    @property
    def tasks(self) -> int:
        return self.stack.count

    def create(self) -> None:
        self.layer.create((1, *self.layer.grid.shape[1:]))

    def of(self, k: int) -> Raster:
        return Raster(self.layer.read(self.layer.grid.box.in_slice(k)), self.step)

    def process(self, payload: int) -> Seen | None:
        picture = self.stack.picture
        image = binned_plane(picture.read, picture.grid.shape, payload, self.step)
        self.layer.write(self.layer.grid.box.in_slice(payload), image[None])
        known = np.isfinite(image)
        if not known.any() or not image[known].any() or (self.stack.evens and not np.ptp(image[known])):
            return None
        (top, bottom), (left, right) = (np.flatnonzero(known.any(axis))[[0, -1]] for axis in (1, 0))
        inside = image[top : bottom + 1, left : right + 1]
        edge = np.nanmedian(np.concatenate([inside[[0, -1]], inside[:, [0, -1]]], None))
        return Seen([int(n) * self.step for n in (top, left, bottom + 1, right + 1)], float(edge))

    def finish(self, seen: dict[int, Seen]) -> None:
        self.layer.publish()
        self.note.write(seen)
