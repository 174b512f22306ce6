"""Keeping a given number of streamlines.

Seeds are numbered through the volume, so the first streamlines of a run lie in one corner of it. Hence there
are two rounds, each with seeds everywhere: a trial, which shows what share is kept, and one with as many
seeds as that share asks for. Their streamlines are then thinned evenly.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fbdist.engine.stage import Stage
from fbdist.geometry.box import ceil_div
from fbdist.geometry.bundle import Bundle
from fbdist.stages.analysis.selection import Selection
from fbdist.stages.tracking.seeds import FieldSeeds
from fbdist.stages.tracking.stage import Track, rejections
from fbdist.storage.note import Note
from fbdist.storage.streamlines import BATCH_SEEDS, PIECE_POINTS, StreamlineStore
from fbdist.storage.tally import Tally, merge

#: Seeds that are tried for each streamline wanted, unless the job gives a limit.
USUAL_TRIES = 1000
#: Five standard deviations of the square root of a count.
_MARGIN = 2.5


class Round(Track):
    """Its streamlines and its tally are for `Thin`."""

    note: Note

    def noted_in(self, note: Note) -> "Round":
        self.note, self.writes = note, [*self.writes, note]
        return self

    def finish(self, tally: Tally) -> None:
        super().finish(tally)
        self.note.write(tally)

    def findings(self, tally: Tally) -> list[str]:
        return super().findings(tally)[:1]

    def warnings(self, tally: Tally) -> list[str]:
        return []


class FurtherSeeds(FieldSeeds):
    """Enough to reach the target at the trial's rate, within the limit."""

    def __init__(self, first: FieldSeeds, trial: Note, target: int, limit: int) -> None:
        super().__init__(first.census, limit, first.random_seed ^ 1)
        self.trial, self.target, self.limit = trial, target, limit
        self.reads, self.settings = [*self.reads, trial], [self.settings, target]

    def count(self) -> int:
        tried, kept = (self.trial.value.get(key, 0) for key in ("seeds", "streamlines"))
        if not tried or kept >= self.target:
            return 0
        ratio = (math.sqrt(self.target - kept) + _MARGIN) / max(math.sqrt(kept) - _MARGIN, 1e-9)
        return min(math.ceil(tried * ratio**2), self.limit - tried)


class Thin(Stage):
    """One task for each batch that it writes."""

    task_bytes = 60 * PIECE_POINTS

    def __init__(
        self, name: str, store: StreamlineStore, rounds: list[Round], target: int, limit: int
    ) -> None:
        self.name, self.store, self.rounds, self.target, self.limit = name, store, rounds, target, limit
        self.words, self.seeds, self.steps = rounds[0].words, rounds[0].seeds, rounds[0].steps
        self.reads, self.writes = [item for each in rounds for item in each.writes], [store]
        self.settings = target

    @property
    def _found(self) -> int:
        return sum(int(each.store.firsts[-1]) for each in self.rounds)

    @property
    def tasks(self) -> int:
        return max(1, ceil_div(min(self._found, self.target), BATCH_SEEDS))

    def create(self) -> None:
        self.store.create(self.tasks, self.steps.most + 1)

    def process(self, payload: int) -> Tally:
        tally: Tally = {}
        if payload == 0:
            for each in self.rounds:
                merge(tally, each.note.value)
        tally |= {"streamlines": 0, "points": 0}
        self.store.write_batch(payload, self._picked(payload, tally))
        return tally

    def _picked(self, batch: int, tally: Tally) -> Iterator[Bundle]:
        found, first = self._found, batch * BATCH_SEEDS
        wanted = min(found, self.target)
        numbers = range(first, min(first + BATCH_SEEDS, wanted))
        places = np.array([n * found // wanted for n in numbers], np.int64)
        for each in self.rounds:
            count = int(each.store.firsts[-1])
            for bundle in Selection(each.store, places[(places >= 0) & (places < count)]).pieces():
                yield replace(bundle, seeds=first + tally["streamlines"] + np.arange(len(bundle.counts)))
                merge(tally, {"streamlines": len(bundle.counts), "points": len(bundle.points)})
            places = places - count

    def finish(self, tally: Tally) -> None:
        self.store.publish()

    def findings(self, tally: Tally) -> list[str]:
        return Track.findings(self.rounds[0], tally) if "seeds" in tally else []

    def warnings(self, tally: Tally) -> list[str]:
        if "seeds" not in tally:
            return Track.warnings(self.rounds[0], {})
        if tally["streamlines"] == self.target:
            return []
        return [
            f"Only {tally['streamlines']:,} of the {self.target:,} streamlines of tracking.target were "
            f"found, from {tally['seeds']:,} seeds: {rejections(tally) or 'none was removed'}. Loosen that, "
            f"or raise tracking.seeds.count, which limits the seeds to {self.limit:,}."
        ]
