"""Aligned sections of directions, for the modalities that find those in each section by itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape
from fbdist.job.sections import Sections
from fbdist.methods.fibres import angles_of
from fbdist.methods.field import DIRECTION_UNIT, Field, stored_directions
from fbdist.methods.planar.raster import Places, box_under
from fbdist.methods.sections.moving import between, fibres_at, turned
from fbdist.methods.simd import Floats
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.filters import Filter
from fbdist.stages.orientation.masking import BlockMask, MaskRule
from fbdist.stages.orientation.method import Method
from fbdist.stages.sections.alignment import SectionAlignment, plan_alignment, skipped_sections
from fbdist.stages.sections.series import SectionStack

#: The maps that are angles of the direction, and so are taken from it anew.
_ANGLES = ("in_plane", "through_plane")


class Channels:
    """A method's field as one array of floats: the direction, the maps that may be averaged, and the rest."""

    def __init__(self, method: Method) -> None:
        self.method, self.at, count = method, dict[str, slice](), 3
        maps = {name: how for name, how in method.maps.items() if name not in _ANGLES}
        for name in sorted(maps, key=lambda name: maps[name].kind != "scalar"):
            self.at[name] = slice(count, count := count + (maps[name].channels or 1))
        scalars = [self.at[name].stop for name, how in maps.items() if how.kind == "scalar"]
        # Of several fibres in a pixel, none can be told to be the same as one next door.
        self.count, self.averaged = count, 0 if "fibres" in maps else max(scalars, default=3)
        several = self.at.get("fibres", slice(0, 0))
        self.axes = [slice(n, n + 3) for n in (0, *range(several.start, several.stop, 3))]

    def read(self, box: Box) -> Floats:
        """Of a box one section thick, as (channel, y, x)."""
        out = np.zeros((self.count, *box.shape), np.float32)
        if field := self.method.compute(box, MaskRule({}, {}), BlockMask(box.size)):
            out[:3] = field.directions
            for name, channels in self.at.items():
                out[channels] = field.maps[name]
            for axes in self.axes:
                out[axes] /= DIRECTION_UNIT
        return out[:, 0]

    def at_places(self, section: int, places: Places) -> Floats:
        under = box_under(places, section, self.method.grid.shape)
        return fibres_at(self.read(under), under.start[1:], places, self.averaged)

    def axes_at(self, section: int, places: Places) -> Floats:
        return self.at_places(section, places)[:3]

    def field(self, values: Floats) -> Field:
        """From (channel, z, y, x)."""
        for axes in self.axes:
            values[axes] /= np.maximum(np.sqrt(sum(values[axes] ** 2)), np.float32(1e-20))
        found, maps = dict(zip(_ANGLES, angles_of(values[:3]), strict=True)), {}
        for name, how in self.method.maps.items():
            own = found[name] * how.unit if name in found else values[self.at[name]]
            own = own * DIRECTION_UNIT if how.kind == "axis" else own
            own = own if how.channels or name in found else own[0]
            maps[name] = (own if np.dtype(how.dtype).kind == "f" else np.rint(own)).astype(how.dtype)
        return Field(stored_directions(values[:3]), maps)


class DirectionPicture(Filter):
    """What a turn leaves unchanged in a field: its weight, how steep it is and how sharply it bends."""

    def __init__(self, channels: Channels, weight: str | None) -> None:
        method, self.channels, self.weight = channels.method, channels, channels.at.get(weight or "")
        self.grid, self.dtype, self.reads = method.grid, np.dtype(np.float32), method.reads
        self.settings = [method.settings]

    def read(self, box: Box) -> NDArray[Any]:
        around = box.grown((0, 1, 1)).clipped(self.grid.box)
        values = self.channels.read(around)
        x, y, z = values[:3]
        doubled = np.array([x * x - y * y, 2 * x * y])
        bend = np.sqrt(sum(ndimage.sobel(part, axis) ** 2 for part in doubled for axis in (0, 1))) / 8
        weight = values[self.weight][0] if self.weight else values[:3].any(0)
        return (weight * (1 + np.abs(z) + bend * (self.weight is None)))[None][box.relative_to(around).slices]

    def task_bytes(self, block: Shape) -> int:
        return self.channels.method.task_bytes(block) + (64 + 8 * self.channels.count) * Box.of(block).size


class AlignedMethod:
    flat = True
    halo: Shape = (0, 0, 0)

    def __init__(self, channels: Channels, alignment: SectionAlignment, weight: str | None) -> None:
        self.channels, self.alignment, method = channels, alignment, channels.method
        self.grid, self.maps = method.grid, method.maps
        self.strength = channels.at[weight].start if weight in channels.at else None
        self.reads: Sequence[Item] = [*method.reads, *alignment.products]
        self.settings: Any = {"aligned": method.settings}

    def task_bytes(self, block: Shape) -> int:
        # A block that is turned by 45° lies over a square of its two sides together.
        under = Box.of((1, *[int(0.75 * (block[1] + block[2])) + 32] * 2)).clipped(self.grid.box)
        reading = self.channels.method.task_bytes(under.shape) + 8 * self.channels.count * under.size
        return reading + (96 + 20 * self.channels.count) * Box.of(block).size

    def compute(self, box: Box, rule: MaskRule, mask: BlockMask) -> Field | None:
        out = np.zeros((self.channels.count, *box.shape), np.float32)
        for n, k in enumerate(range(box.start[0], box.stop[0])):
            sources, moved = self.alignment.sources(k), []
            for source in sources:
                places, degrees = self.alignment.reading(source, box)
                moved.append(self.channels.at_places(source.section, places))
                for axes in self.channels.axes:
                    moved[-1][axes] = turned(moved[-1][axes], self.alignment.axes_frame(source), degrees)
            if len(moved) == 2:
                moved = [between(moved[0], moved[1], sources[1].share, self.channels.averaged, self.strength)]
            out[:, n] = moved[0] if moved else 0
        return self.channels.field(out)


def plan_aligned(
    draft: Draft,
    method: Method,
    names: Sequence[str],
    options: Sections | None,
    picture: Filter | None = None,
) -> Method:
    """`names` are the files of all sections, before any crop. Without `options` they are only checked."""
    count, weight, channels = method.grid.shape[0], draft.modality.stand_in, Channels(method)
    if options and options.even:
        raise draft.error("input.sections.even", "is for images, and these maps are measurements. Remove it.")
    if options and not method.flat:
        raise draft.error("input.sections", "is for sections, and the input is one volume. Remove it.")
    if count < (2 if options else 3) or not method.flat:
        draft.warnings += ["input.sections has no effect on a single section."] * bool(
            draft.job.input.sections
        )
        return method
    skipped = skipped_sections(draft, method.grid.origin_um[0])
    picture = picture or DirectionPicture(channels, weight)
    stack = SectionStack(picture, options, names[skipped : skipped + count], skipped)
    alignment = plan_alignment(draft, stack, (channels.axes_at, method))
    return AlignedMethod(channels, alignment, weight) if options else method
