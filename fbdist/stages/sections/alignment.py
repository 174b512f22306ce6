"""The finished alignment: where each aligned pixel is read from, and the table and warnings of the series."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fbdist.engine.stage import Item, ResultStage
from fbdist.files.tables import write_table
from fbdist.geometry.box import Box
from fbdist.geometry.samples import spread_boxes
from fbdist.methods.planar.raster import Doubles, Places, Raster, box_under, centres, mapped, shifted
from fbdist.methods.sections.chain import BEND_REACH, motion_of
from fbdist.methods.sections.moving import turned
from fbdist.methods.simd import Floats
from fbdist.stages.draft import Draft
from fbdist.stages.sections.bending import CompareSections
from fbdist.stages.sections.placing import PlaceSections, Source
from fbdist.stages.sections.series import Overviews, SectionStack
from fbdist.storage.layer import Encoding
from fbdist.words import first_few

#: Gives a section's unit axes (3, y, x) at some of its places, as they are stored.
AxesAt = Callable[[int, Places], Floats]
#: What a flip may have done to the axes, beside mirroring their places. The first is a section turned over;
#: in the others the maps were mirrored afterwards, with or without their angles.
_FLIPS = ((1, 1, -1), (1, 1, 1), (1, -1, -1), (1, -1, 1))
_MOST_LOST = 0.2
_WARNINGS = {
    "bridged": "missing or blank. It keeps its place, and is bridged from its neighbours.",
    "empty": "missing or blank, so streamlines stop there. input.sections.bridge fills gaps in a stack.",
    "turned back": "flipped against its neighbours, and turned back.",
    "left flipped": "flipped against its neighbours. Set input.sections.align to turn it back.",
    "torn": "torn, folded or stained, as part of it is unlike both neighbours. Look at it, and list it in "
    "input.sections.exclude if it is unfit.",
    "unmatched": "like none of its neighbours, and not moved. Check that it belongs there.",
    "after a break": "like none before it, so the series falls into parts that are not in register. Check "
    "the order of the files.",
    "cut off": "moved so far that much of it leaves the frame. Give the sections a wider margin.",
}


class Checked(NamedTuple):
    #: Shares of the section: that is unlike its neighbours, and that is moved out of the frame.
    damage: float
    lost: float
    #: The root mean square of its own stretching, in pixels.
    bend: float
    #: Which of `_FLIPS`.
    flip: int


class SectionAlignment(ResultStage[Checked]):
    """A task is a section."""

    name, result = "section_alignment", Checked

    def __init__(self, draft: Draft, compared: CompareSections, axes: tuple[AxesAt, Any] | None) -> None:
        """`axes` is a way to read them, and the method that it reads."""
        self.compared, self.placed, self.stack = compared, compared.placed, compared.placed.stack
        self.axes_at = axes[0] if axes and self.stack.align != "none" else None
        self.note, self.table = draft.folder.note(self.name), draft.folder / "tables/section_alignment.csv"
        self.warps = draft.folder.layer(
            "work/section_warps", compared.shifts.grid, Encoding("float32", channels=3)
        )
        self.bends = self.stack.align == "deformable"
        self.reads = [*compared.reads, *compared.writes, *(axes[1].reads if axes and self.axes_at else [])]
        self.writes = [self.note, self.table, *[self.warps] * self.bends]
        self.settings = [list(self.stack.names), axes[1].settings if axes and self.axes_at else None]
        nodes = compared.tiling.block[1] * compared.tiling.block[2]
        self.task_bytes = 32 * (2 * BEND_REACH + 1) ** 2 * nodes + 48 * self.placed.overviews.pixels + 2**24

    @property
    def tasks(self) -> int:
        return self.stack.count

    @property
    def products(self) -> list[Item]:
        """What `sources` and `reading` read."""
        return [self.placed.note, self.note, *[self.warps] * self.bends]

    def create(self) -> None:
        if self.bends:
            self.warps.create(self.compared.tiling.block)

    def sources(self, k: int) -> list[Source]:
        return self.placed.places[k].sources

    def reading(self, source: Source, box: Box) -> tuple[Places, Floats | None]:
        """Where in a source the pixels of a flat box lie, and the degrees that its stretching turns them."""
        places = centres(box.start[1:], box.shape[1:])
        if not self.bends:
            return mapped(places, source.matrix), None
        nodes = box_under(places, source.section, self.warps.grid.shape, self.compared.spacing)
        moves = Raster(self.warps.read(nodes)[:, 0], self.compared.spacing, nodes.start[1:]).at(places, True)
        return mapped(shifted(places, moves), source.matrix), moves[2]

    def axes_frame(self, source: Source, flip: int | None = None) -> Doubles:
        """From a source's stored axes to aligned ones."""
        frame = np.eye(3)
        frame[:2, :2] = self.stack.frame.squared(source.matrix)[:2, :2].T
        if np.linalg.det(frame) > 0:
            return frame
        return frame * _FLIPS[self.note.value[source.section] if flip is None else flip]

    def process(self, payload: int) -> Checked | None:
        if payload not in self.placed.seen:
            return None
        options, bend, source = self.stack.options, 0.0, self.sources(payload)[0]
        if self.bends:
            warp = self.compared.warp(payload, not options or options.trend == "keep")
            self.warps.write(self.warps.grid.box.in_slice(payload), warp.values[:, None])
            bend = float(np.sqrt(2 * np.mean(warp.values[:2] ** 2)))
        image = self.placed.overviews.of(payload)
        shown = np.nan_to_num(np.abs(image.values[0] - self.placed.seen[payload].edge), posinf=0)
        (y, x), (rows, columns, _) = mapped(image.places, np.linalg.inv(source.matrix)), self.stack.frame
        lost = shown[(y < -1) | (y > rows) | (x < -1) | (x > columns)].sum() / (shown.sum() + 1e-30)
        return Checked(self.compared.damage(payload), float(lost), bend, self._flip(payload))

    def _flip(self, k: int) -> int:
        """Which kind of flip makes a section's axes most like those of the nearest unflipped one."""
        places = self.placed.places
        if not (self.axes_at and places[k].is_flipped):
            return 0
        sound = (
            n for n in self.placed.present if places[n].group == places[k].group and not places[n].is_flipped
        )
        own, other = (self.sources(n)[0] for n in (k, min(sound, key=lambda n: abs(n - k))))
        scores = np.zeros(len(_FLIPS))
        for box in spread_boxes((1, *self.stack.picture.grid.shape[1:]), 32, 48):
            at = centres(box.start[1:], box.shape[1:])
            ours, theirs = (self.axes_at(each.section, mapped(at, each.matrix)) for each in (own, other))
            theirs = turned(theirs, self.axes_frame(other), None)
            for n in range(len(_FLIPS)):
                scores[n] += np.sum((turned(ours, self.axes_frame(own, n), None) * theirs).sum(0) ** 8)
        return int(np.argmax(scores * [1.02, 1.01, 1, 1]))

    def finish(self, checks: dict[int, Checked]) -> None:
        if self.bends:
            self.warps.publish()
        self.note.write([checks[k].flip if k in checks else 0 for k in range(self.stack.count)])
        header = ["section", "shift_x_vox", "shift_y_vox", "turn_deg", "correlation", "bend_vox", "gain"]
        write_table(
            self.table, [*header, "intensity_offset", "damaged_share", "status", "file"], self._rows(checks)
        )

    def _rows(self, checks: dict[int, Checked]) -> Iterator[list[Any]]:
        faults, frame = self._faults(checks), self.stack.frame
        for k, place in enumerate(self.placed.places):
            numbers: list[Any] = [None] * 8
            if k in checks:
                source, found = place.sources[0], checks[k]
                turn, x, y = motion_of(frame.squared(source.matrix))
                numbers = [x, y / frame.aspect, np.degrees(turn), place.correlation, found.bend, source.gain]
                numbers = [round(float(n), 3) + 0.0 for n in (*numbers, source.offset, found.damage)]
            status = "; ".join(fault for fault, sections in faults.items() if k in sections) or "sound"
            yield [k + self.stack.skipped, *numbers, status, self.stack.names[k]]

    def _faults(self, checks: dict[int, Checked]) -> dict[str, set[int]]:
        places, present = self.placed.places, self.placed.present
        missing = set(range(self.stack.count)) - set(present)
        sizes = np.bincount([place.group for place in places])
        alone = {k for k in present if sizes[places[k].group] == 1 and len(present) > 1}
        tied = [k for k in present if k not in alone]
        parted = {b for a, b in itertools.pairwise(tied) if places[a].group != places[b].group}
        # Where most sections match nothing, a series that is only checked is not to blame.
        counts = self.stack.align != "none" or 3 * len(alone) < len(present)
        return {
            "missing": missing - self.placed.excluded,
            "excluded": missing & self.placed.excluded,
            "bridged": {k for k in missing if places[k].sources},
            "flipped": {k for k in present if places[k].is_flipped},
            "torn": {k for k in present if checks[k].damage},
            "unmatched": alone if counts else set(),
            "after a break": parted if counts else set(),
            "cut off": {k for k in present if checks[k].lost > _MOST_LOST},
        }

    def findings(self, checks: dict[int, Checked]) -> list[str]:
        alike = np.median([self.placed.places[k].correlation for k in checks] or [0])
        done = "checked" if self.stack.align == "none" else "aligned"
        return [f"{len(checks):,} sections {done}; neighbours correlate by {alike:.2f}"]

    def warnings(self, checks: dict[int, Checked]) -> list[str]:
        faults = self._faults(checks)
        faults["empty"] = (faults["missing"] | faults["excluded"]) - faults["bridged"]
        faults["bridged"] &= faults["missing"]
        faults["turned back" if self.stack.align != "none" else "left flipped"] = faults["flipped"]
        return [
            f"Section {first_few([*map(self.stack.label, sorted(faults[fault]))], 10)}: {words}"
            for fault, words in _WARNINGS.items()
            if faults.get(fault)
        ]


def plan_alignment(
    draft: Draft, stack: SectionStack, axes: tuple[AxesAt, Any] | None = None
) -> SectionAlignment:
    if options := stack.options:
        count = (draft.whole_grid or stack.picture.grid).shape[0]
        if max(options.exclude, default=0) >= count:
            raise draft.error(
                "input.sections.exclude", f"is past the last section, {count - 1}. Count from 0."
            )
        if (
            not 0
            <= (stack.skipped if options.reference is None else options.reference) - stack.skipped
            < stack.count
        ):
            span = f"{stack.skipped} to {stack.skipped + stack.count - 1}"
            raise draft.error(
                "input.sections.reference", f"is not among the sections, {span}. Choose one of them."
            )
    placed = draft.add(PlaceSections(draft, draft.add(Overviews(draft, stack))))
    return draft.add(SectionAlignment(draft, draft.add(CompareSections(draft, placed)), axes))


def skipped_sections(draft: Draft, first_um: float) -> int:
    whole = draft.whole_grid
    return round((first_um - whole.origin_um[0]) / whole.voxel_um[0]) if whole else 0
