"""Regions that stop streamlines, and regions that decide which are kept."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box
from fbdist.geometry.bundle import Bundle
from fbdist.methods.tracking.particles import End, Particles, Segments, Tracker
from fbdist.stages.regions.lookup import Sampler
from fbdist.stages.tracking.stitch import REJECTED
from fbdist.storage.tally import Tally, merge


@dataclass(frozen=True)
class Stopping:
    """Any tracker, with each particle ended at its first point after the seed that is in a region."""

    tracker: Tracker
    regions: list[Sampler]

    @property
    def reach(self) -> int:
        return self.tracker.reach

    def prepare(self, stored: NDArray[Any]) -> NDArray[Any]:
        return self.tracker.prepare(stored)

    def advance(
        self,
        particles: Particles,
        box: Box,
        field: Any,
        field_box: Box,
        points: NDArray[np.int32],
        used: int,
        segments: Segments,
    ) -> int:
        used = self.tracker.advance(particles, box, field, field_box, points, used, segments)
        counts = segments["count"]
        if counts.any():
            owners = np.repeat(np.arange(len(counts)), counts)
            places = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
            laid = points.take(segments["start"][owners] + places, 0)
            inside = np.logical_or.reduce([region.at(laid) for region in self.regions])
            hits = np.flatnonzero(inside & (segments["first"][owners] + places > 0))
            stopped, firsts = np.unique(owners[hits], return_index=True)
            counts[stopped], particles["end"][stopped] = places[hits[firsts]] + 1, End.STOP_REGION
        return used


@dataclass(frozen=True)
class Gate:
    """A test that every streamline must pass, such as meeting a region."""

    key: str
    test: Callable[[Bundle], NDArray[np.bool_]]
    #: What the test must give.
    wanted: bool = True

    def passed(self, bundle: Bundle, tally: Tally) -> Bundle:
        if not len(bundle.counts):
            return bundle
        keep = self.test(bundle) == self.wanted
        merge(tally, {REJECTED + self.key: int(np.count_nonzero(~keep))})
        return bundle.selected(keep)
