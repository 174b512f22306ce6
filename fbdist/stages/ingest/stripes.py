"""Measuring stripes, seams and the brightness of slices, and taking them out."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, ResultStage, Stage
from fbdist.files.tables import rounded, write_table
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.samples import box_around, spread_boxes
from fbdist.geometry.tiling import Tiling
from fbdist.job.input import Stripes
from fbdist.methods.stripes import SEGMENTS, Brightness, slice_levels, steps, stripe_profiles
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.filters import Filter
from fbdist.storage.layer import Encoding
from fbdist.storage.note import Note

#: The slices that are judged together, and the voxels that a task reads at a time.
_SLAB, _PIECE_VOXELS = 32, 2**21
#: Slices are compared in so many areas a side, of at most this side.
_AREAS, _AREA_SIDE = 5, 96
_LEAST_SEGMENT = 4


class FindBrightness(Stage):
    name = "stripes_brightness"

    def __init__(self, draft: Draft, source: Filter) -> None:
        self.source, self.note = source, draft.folder.note(self.name)
        self.reads, self.writes, self.settings = source.reads, [self.note], source.settings
        self.task_bytes = source.task_bytes((1, 64, 64)) + 2**23

    def process(self, payload: int) -> None:
        samples = [self.source.read(box).ravel() for box in spread_boxes(self.source.grid.shape, 64, 64)]
        self.note.write(Brightness.of(np.concatenate(samples)))


class MeasureStripes(BlockStage):
    """Writes marks (z, line, segment). A task takes one stretch of all the lines of a few slices."""

    def __init__(
        self, draft: Draft, source: Filter, brightness: Note, axis: int, given: Stripes, slab: int
    ) -> None:
        self.name, self.source, self.brightness, self.axis = (
            f"stripes_{'zyx'[axis]}",
            source,
            brightness,
            axis,
        )
        grid = source.grid
        depth, lines, length = grid.shape[0], grid.shape[3 - axis], grid.shape[axis]
        stretch = max(given.length.um(grid) / grid.voxel_um[axis], SEGMENTS * _LEAST_SEGMENT)
        count = SEGMENTS * max(1, round(length / stretch))
        #: Of the segments along a line.
        self.edges = np.arange(count + 1) * length // count
        self.widest = given.width.um(grid) / grid.voxel_um[3 - axis]
        self.marks = draft.folder.layer(
            f"work/{self.name}", Grid((depth, lines, count), (1, 1, 1)), Encoding("float32")
        )
        self.reads, self.writes = [*source.reads, brightness], [self.marks]
        self.settings = [source.settings, self.widest, slab]
        slab, along = ceil_div(depth, ceil_div(depth, slab)), int(self.edges[SEGMENTS]) + 1
        self.tiling = Tiling(self.marks.grid.shape, (slab, -(-lines // 64) * 64, SEGMENTS))
        self.lines_at_once = min(lines, max(8, _PIECE_VOXELS // (slab * along)))
        piece = self._in_scan((slab, self.lines_at_once + 1, along))
        self.task_bytes = (
            source.task_bytes(piece) + 12 * Box.of(piece).size + 128 * slab * (lines + 512) * SEGMENTS
        )
        self.voxels = grid.box.size

    def _in_scan(self, index: Shape) -> Shape:
        """From (z, line, along it)."""
        return index if self.axis == 2 else (index[0], index[2], index[1])

    def process_block(self, box: Box) -> None:
        edges, found = (
            self.edges[box.start[2] : box.stop[2] + 1].tolist(),
            np.zeros((3, *box.shape), np.float32),
        )
        brightness = Brightness(*self.brightness.value)
        for first in range(1, box.stop[1], self.lines_at_once):
            last = min(first + self.lines_at_once, box.stop[1])
            corners = (box.start[0], first - 1, edges[0]), (box.stop[0], last, edges[-1])
            voxels = self.source.read(Box(*map(self._in_scan, corners))).swapaxes(self.axis, 2)
            for n, (start, stop) in enumerate(itertools.pairwise(edges)):
                part = np.ascontiguousarray(voxels[..., start - edges[0] : stop - edges[0]])
                found[:, :, first:last, n] = steps(part[:, :-1], part[:, 1:], brightness)
        self.marks.write(box, stripe_profiles(found, self.widest).astype(np.float32))

    def under(self, box: Box) -> NDArray[np.float32]:
        """The marks of each voxel of a box of the scan."""
        start, stop, middles = (
            self._in_scan(box.start),
            self._in_scan(box.stop),
            (self.edges[:-1] + self.edges[1:] - 1) / 2,
        )
        at = np.interp(np.arange(start[2], stop[2]), middles, np.arange(len(middles)))
        below = np.minimum(at.astype(np.intp), len(middles) - 2)
        marks = self.marks.read(Box((*start[:2], int(below[0])), (*stop[:2], int(below[-1]) + 2)))
        own, part = below - below[0], (at - below).astype(np.float32)
        return (marks[..., own] + np.diff(marks)[..., own] * part).swapaxes(self.axis, 2)


class SliceSteps(NamedTuple):
    #: The `steps` (slice, area) into each slice of a slab.
    found: list[Any]


class MeasureSlices(ResultStage[SliceSteps]):
    name, result = "stripes_z", SliceSteps

    def __init__(self, draft: Draft, source: Filter, brightness: Note, given: Stripes) -> None:
        self.source, self.brightness, self.note = source, brightness, draft.folder.note(self.name)
        self.table, (_, rows, columns) = draft.folder / "tables/slice_brightness.csv", source.grid.shape
        self.how = (
            max(2.0, given.width.um(source.grid) / source.grid.voxel_um[0] / 2),
            given.steps,
            given.fading,
        )
        self.reads, self.writes = [*source.reads, brightness], [self.note, self.table]
        self.settings = [source.settings, self.how]
        size = three([1, *(min(_AREA_SIDE, ceil_div(n, _AREAS)) for n in (rows, columns))])
        middles = itertools.product(
            *((2 * np.arange(_AREAS) + 1) * n // (2 * _AREAS) for n in (rows, columns))
        )
        self.areas = [box_around((0, int(j), int(i)), size, source.grid.shape) for j, i in middles]
        self.task_bytes = source.task_bytes((_SLAB + 1, *size[1:])) + 48 * _SLAB * _AREA_SIDE**2

    @property
    def tasks(self) -> int:
        return ceil_div(self.source.grid.shape[0] - 1, _SLAB)

    def process(self, payload: int) -> SliceSteps:
        first, last, found = payload * _SLAB, min((payload + 1) * _SLAB + 1, self.source.grid.shape[0]), []
        for area in self.areas:
            voxels = self.source.read(Box((first, *area.start[1:]), (last, *area.stop[1:]))).reshape(
                last - first, -1
            )
            found.append(steps(voxels[:-1], voxels[1:], Brightness(*self.brightness.value))[:2])
        return SliceSteps(np.stack(found, -1).astype(np.float64).round(6).tolist())

    def _levels(self, results: dict[int, SliceSteps]) -> tuple[NDArray[Any], NDArray[Any]]:
        found = np.concatenate(
            [np.zeros((2, 1, len(self.areas))), *(each.found for each in results.values())], 1
        )
        return slice_levels(found, *self.how)

    def finish(self, results: dict[int, SliceSteps]) -> None:
        quick, slow = self._levels(results)
        self.note.write((quick + slow).tolist())
        rows = ([k, *rounded(row, 4)] for k, row in enumerate(zip(quick + 0.0, slow + 0.0, strict=True)))
        write_table(self.table, ["slice", "step", "fading"], rows)

    def findings(self, results: dict[int, SliceSteps]) -> list[str]:
        quick, slow = self._levels(results)
        fading = (
            f"brightness fades to {np.exp(slow.min()):.0%} with depth"
            if slow.any()
            else "no fading was found"
        )
        return [f"slices step in brightness by up to {np.abs(np.diff(quick)).max():.1%}; {fading}"]


class WithoutStripes(Filter):
    def __init__(
        self, source: Filter, brightness: Note, lines: list[MeasureStripes], slices: Note | None
    ) -> None:
        self._follow(source, "stripes")
        self.brightness, self.lines, self.slices = brightness, lines, slices
        self.reads = [*self.reads, brightness, *(each.marks for each in lines), *filter(None, [slices])]

    def read(self, box: Box) -> NDArray[Any]:
        voxels, marks = self.source.read(box), np.zeros(box.shape, np.float32)
        for measured in self.lines:
            marks += measured.under(box)
        if self.slices:
            marks += np.array(self.slices.value[box.slices[0]], np.float32)[:, None, None]
        level, is_additive = self.brightness.value
        if is_additive:
            return voxels - marks * self.dtype.type(level)
        # The exponential, with no call to the maths library, whose last bit may follow a voxel's place.
        marks = (16 - marks.clip(-8, 8)) / (16 + marks.clip(-8, 8))
        for _ in range(3):
            marks *= marks
        return voxels * marks

    def task_bytes(self, block: Shape) -> int:
        return self.source.task_bytes(block) + 24 * Box.of(block).clipped(self.grid.box).size


def without_stripes(draft: Draft, source: Filter, given: Stripes, is_flat: bool) -> Filter:
    """Sections that were cut apart share no stripes, and `input.sections` evens their brightness."""
    shape, is_flat = source.grid.shape, is_flat or bool(draft.job.input.sections)
    if given.width.um(source.grid) > 256 * source.grid.vox_um:
        raise draft.error("input.stripes.width", "is over the limit of 256 voxels. Check its unit.")
    brightness, lines = draft.add(FindBrightness(draft, source)).note, []
    for axis in {"both": (2, 1), "x": (2,), "y": (1,), "none": ()}[given.along]:
        if shape[axis] < SEGMENTS * _LEAST_SEGMENT or shape[3 - axis] < 3:
            draft.warnings.append(
                f"input.stripes: the scan is too small to tell stripes along {'zyx'[axis]} from tissue."
            )
        else:
            lines.append(
                draft.add(MeasureStripes(draft, source, brightness, axis, given, 1 if is_flat else _SLAB))
            )
    source = WithoutStripes(source, brightness, lines, None) if lines else source
    if (given.steps or given.fading) and not is_flat and shape[0] > 2:
        slices = draft.add(MeasureSlices(draft, source, brightness, given)).note
        source = WithoutStripes(source, brightness, [], slices)
    return source
