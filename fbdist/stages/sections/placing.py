"""Matching each section to those before it, and finding the rigid place of all."""

import bisect
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import ResultStage
from fbdist.files.handles import handle
from fbdist.methods.planar.raster import Doubles, mapped
from fbdist.methods.sections import chain
from fbdist.methods.sections.pairs import brightness_step, is_mirror, match_sections
from fbdist.methods.stitching.solve import least_squares
from fbdist.stages.draft import Draft
from fbdist.stages.sections.series import Overviews, Seen

#: A section is matched to so many before it, so that a damaged one does not part the series.
NEIGHBOURS = 2


class SectionMatch(NamedTuple):
    before: int
    #: From that section's pixels to this one's.
    matrix: list[list[float]]
    correlation: float
    #: As `brightness_step` gives it.
    brightness: list[float]


class Matches(NamedTuple):
    found: list[Any]


class Source(NamedTuple):
    """A stored section that an aligned one is read from."""

    section: int
    share: float
    #: From the aligned pixels to its own.
    matrix: Any
    gain: float = 1.0
    offset: float = 0.0


class Place(NamedTuple):
    #: Itself; or, if it is missing, the two that bridge it or none.
    sources: list[Source]
    #: Into its pixels from the frame in which all of its group coincide.
    pose: Any
    group: int
    #: The sections before it that it matches, and its best correlation with any.
    matched: list[int]
    correlation: float
    is_flipped: bool


class PlaceSections(ResultStage[Matches]):
    name, result = "section_matches", Matches

    def __init__(self, draft: Draft, overviews: Overviews) -> None:
        self.overviews, self.stack, self.note = overviews, overviews.stack, draft.folder.note(self.name)
        options = self.stack.options
        self.excluded = {k - self.stack.skipped for k in options.exclude} if options else set()
        self.reads, self.writes = overviews.writes, [self.note]
        self.settings = [options and options.model_dump(), self.stack.skipped, self.stack.evens]
        self.task_bytes = 120 * overviews.pixels + 2**22

    @property
    def tasks(self) -> int:
        return self.stack.count

    @handle
    def seen(self) -> dict[int, Seen]:
        found = {int(k): Seen(*value) for k, value in self.overviews.note.value.items()}
        return {k: found[k] for k in sorted(found.keys() - self.excluded)}

    @handle
    def present(self) -> list[int]:
        return list(self.seen)

    @handle
    def places(self) -> list[Place]:
        stored = (Place(*place) for place in self.note.value)
        return [
            place._replace(
                sources=[Source(k, share, np.array(at), *rest) for k, share, at, *rest in place.sources],
                pose=np.array(place.pose),
            )
            for place in stored
        ]

    def process(self, payload: int) -> Matches | None:
        if payload not in self.seen:
            return None
        here, rank, found = (
            self.overviews.of(payload),
            bisect.bisect_left(self.present, payload),
            list[SectionMatch](),
        )
        for tried, before in enumerate(reversed(self.present[max(0, rank - NEIGHBOURS - 1) : rank])):
            other = self.overviews.of(before) if tried < NEIGHBOURS or not found else None
            if other and (link := match_sections(other, here, self.stack.frame.aspect)):
                # Binned, as interpolation takes contrast from one of the two.
                moved = other.holding(here.at(mapped(other.places, link.matrix)))
                step = brightness_step(other.binned(4).values, moved.binned(4).values)
                found.append(SectionMatch(before, link.matrix.tolist(), link.correlation, list(step)))
        return Matches(found)

    def finish(self, results: dict[int, Matches]) -> None:
        frame, count = self.stack.frame, self.stack.count
        links = [(k, SectionMatch(*match)) for k, result in results.items() for match in result.found]
        pairs = np.array([(match.before, k) for k, match in links], np.int64).reshape(-1, 2)
        matrices = np.reshape([frame.squared(np.array(match.matrix)) for _, match in links], (-1, 3, 3))
        alike = np.array([match.correlation for _, match in links])
        weights = alike**2 / (1.05 - alike**2) / (pairs[:, 1] - pairs[:, 0])
        poses, groups = chain.chained(count, pairs, matrices, weights, math.hypot(*frame[:2]) / 4)
        slow = {group: self._slow(poses, groups == group) for group in set(groups[self.present].tolist())}
        gains = self._evened(
            pairs, np.reshape([match.brightness for _, match in links], (-1, 3)), weights, groups
        )
        best, places = np.zeros(count), []
        np.maximum.at(best, pairs, alike[:, None])
        for k in range(count):
            sources = []
            for own, share in self._shares(k):
                # A bridge shows its neighbours' anatomy where it has moved to by the missing section.
                at = poses[own] @ np.linalg.inv(slow[groups[own]][k])
                at = np.eye(3) if self.stack.align == "none" else frame.in_pixels(at)
                sources.append(Source(own, share, at.round(12).tolist(), *gains[own].tolist()))
            is_flipped = k in self.seen and is_mirror(poses[k] @ slow[groups[k]][k])
            matched = [match[0] for match in results[k].found] if k in results else []
            pose = frame.in_pixels(poses[k]).tolist()
            places.append(Place(sources, pose, int(groups[k]), matched, float(best[k]), is_flipped))
        self.note.write(places)

    def _shares(self, k: int) -> list[tuple[int, float]]:
        rank, options = bisect.bisect_left(self.present, k), self.stack.options
        if k in self.seen or not 0 < rank < len(self.present):
            return [(k, 1.0)] * (k in self.seen)
        before, after = self.present[rank - 1 : rank + 1]
        share = (k - before) / (after - before)
        return (
            [(before, 1 - share), (after, share)] if options and after - before <= options.bridge + 1 else []
        )

    def _slow(self, poses: Doubles, members: NDArray[np.bool_]) -> Doubles:
        """For every section, the part of a group's poses that is not undone."""
        at, options, frame = np.flatnonzero(members), self.stack.options, self.stack.frame
        # Sections of several sizes lie top left, and were cut out either about their tissue or from a corner.
        outlines = np.array([self.seen[k].outline for k in at.tolist()])
        middles = (outlines[:, :1:-1] + outlines[:, 1::-1] - np.array(frame[1::-1])) / 2 * [1, frame.aspect]
        centred = np.array([chain.matrix_of([0, *-middle]) for middle in middles]) @ poses[at]
        path = min(poses[at], centred, key=lambda each: np.linalg.inv(each)[:, :2, 2].std(0).sum())
        slow = chain.slow_motion(at, path, len(poses), math.hypot(*frame[:2]) / 4)
        if options and options.trend == "remove":
            slow[:] = slow[at[0]]
        if (
            options
            and options.reference is not None
            and (fixed := options.reference - self.stack.skipped) in at
        ):
            slow = poses[fixed] @ np.linalg.inv(slow[fixed]) @ slow
        return slow

    def _evened(self, pairs: NDArray[Any], steps: Doubles, weights: Doubles, groups: NDArray[Any]) -> Doubles:
        """The gain and offset of each section."""
        count = self.stack.count
        if not self.stack.evens or not len(pairs):
            return np.tile([1.0, 0.0], (count, 1))

        def scatter(differences: Doubles, least: float) -> Doubles:
            path = least_squares(np.zeros((count, 1)), pairs, differences[:, None], weights, ())[:, 0]
            for group in set(groups[pairs[:, 0]].tolist()):
                at = np.flatnonzero(groups == group)
                path[at] -= chain.slow_part(at, path[at], count, least)[at]
            return path

        gains, level = np.exp(-scatter(steps[:, 0], 1e-3)), float(np.median(steps[:, 1:]))
        means = gains[pairs] * (steps[:, 1:] - level)
        return np.column_stack(
            [gains, (1 - gains) * level - scatter(means[:, 1] - means[:, 0], 1e-4 * abs(level))]
        )
