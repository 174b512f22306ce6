"""The tracking stage. Its recorded tasks are batches of seeds."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbdist.engine.plan import worker_bytes
from fbdist.engine.stage import Item, MarkDone, Stage
from fbdist.files.handles import handle
from fbdist.geometry.box import ceil_div
from fbdist.geometry.bundle import Bundle, quantum_um
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.methods.bundles.shape import compressed
from fbdist.methods.tracking.particles import PARTICLE, SEGMENT, Rules, Tracker, launch
from fbdist.stages.draft import Draft
from fbdist.stages.regions.lookup import Sampler, share_memory
from fbdist.stages.sources import FieldCache, TrackedField
from fbdist.stages.tracking.advance import advance, hand_over
from fbdist.stages.tracking.coordinator import MOST_PARTICLES, Coordinator
from fbdist.stages.tracking.messages import Advance, BatchUpdate, HandOver, Launch, Stitch
from fbdist.stages.tracking.regions import Gate
from fbdist.stages.tracking.seeds import SeedSource
from fbdist.stages.tracking.stitch import ENDED, REJECTED, stitched
from fbdist.storage.segments import SegmentStore
from fbdist.storage.streamlines import BATCH_SEEDS, PIECE_POINTS, StreamlineStore
from fbdist.storage.tally import Tally, merge, under

#: The most points that one task lays before it writes them.
_TASK_POINTS = 2**21
#: For the field, even under the tightest budget.
_LEAST_FIELD_BYTES = 2**23


@dataclass(frozen=True)
class StepLimits:
    least: int
    most: int


@dataclass(frozen=True)
class Keeping:
    """Which streamlines are stored, and how."""

    steps: StepLimits
    #: The grid that points are stored relative to.
    grid: Grid
    gates: Sequence[Gate] = ()
    most_error_um: float | None = None
    #: What the gates and the tracker read beside the field, and through what.
    reads: Sequence[Item] = ()
    samplers: Sequence[Sampler] = ()


@dataclass(frozen=True)
class Setup:
    """All that decides what becomes of a seed."""

    field: TrackedField
    tracker: Tracker
    rules: Rules
    keeping: Keeping
    #: How it tracks, for the methods paragraph.
    words: str
    settings: Any


class Track(Stage):
    """`suffix` tells a further tracking in one job from the job's own."""

    def __init__(
        self, draft: Draft, suffix: str, setup: Setup, seeds: SeedSource, store: StreamlineStore
    ) -> None:
        self.name, self.seeds, self.store, self.words = "tracking" + suffix, seeds, store, setup.words
        self.field, self.tracker, self.rules = setup.field, setup.tracker, setup.rules
        self.keeping, self.steps = setup.keeping, setup.keeping.steps
        self.segments = SegmentStore(draft.folder / f"record/segments{suffix}", SEGMENT)
        self.reads, self.writes = [*self.field.reads, *seeds.reads, *self.keeping.reads], [store]
        self.settings = {"tracking": setup.settings, "seeds": seeds.settings, "steps": vars(self.steps)}
        own = 12 * max(2 * _TASK_POINTS, 5 * PIECE_POINTS) + 5 * PARTICLE.itemsize * MOST_PARTICLES + 2**23
        own += share_memory(list(self.keeping.samplers)) + self.field.task_bytes + seeds.task_bytes
        self.task_bytes = own + _LEAST_FIELD_BYTES
        self._spare_bytes = draft.job.execution.memory_per_worker - worker_bytes(own)

    @property
    def tasks(self) -> int:
        return ceil_div(self.seeds.count(), BATCH_SEEDS)

    def create(self) -> None:
        self.store.create(self.tasks, self.steps.most + 1)

    def schedule(self, missing: Iterable[int], mark_done: MarkDone) -> Coordinator:
        self.segments.location.delete()
        return Coordinator(missing, mark_done)

    @handle
    def blocks(self) -> Tiling:
        return Tiling(self.field.grid.shape, self.field.block)

    @handle
    def bricks(self) -> FieldCache:
        return self.field.cache(self.tracker, self._spare_bytes)

    def process(self, payload: Launch | Advance | Stitch) -> HandOver | Tally:
        if isinstance(payload, Launch):
            return self._launch(payload)
        if isinstance(payload, Advance):
            return advance(payload, self.blocks, self.bricks, self.tracker, _TASK_POINTS, self.segments)
        return self._stitch(payload)

    def _launch(self, task: Launch) -> HandOver:
        batch = task.batch
        numbers = np.arange(batch * BATCH_SEEDS, min((batch + 1) * BATCH_SEEDS, self.seeds.count()))
        allowed, points_um = self.seeds.locate(numbers)
        particles = launch(allowed, self.field.grid.index_xyz(points_um).round(9))
        outside = {REJECTED + "lying outside the scan or tracking.seeds.mask": len(numbers) - len(allowed)}
        update = BatchUpdate(len(particles), [], {"seeds": len(numbers), "launched": len(allowed), **outside})
        return hand_over(particles, self.blocks, self.segments, task.file, {batch: update})

    def _stitch(self, task: Stitch) -> Tally:
        tally = task.tally | {"streamlines": 0, "points": 0}

        def kept(bundles: Iterable[Bundle]) -> Iterator[Bundle]:
            for bundle in bundles:
                for gate in self.keeping.gates:
                    bundle = gate.passed(bundle, tally)
                if error_um := self.keeping.most_error_um:
                    bundle = compressed(bundle, error_um / quantum_um(self.store.grid))
                merge(tally, {"streamlines": len(bundle.counts), "points": len(bundle.points)})
                yield bundle

        bundles = stitched(task, self.segments, self.steps.least, self.rules, tally)
        self.store.write_batch(task.batch, kept(bundles))
        self.segments.delete(task.spent_files)
        return tally

    def finish(self, tally: Tally) -> None:
        self.segments.location.delete()
        self.store.publish()

    def findings(self, tally: Tally) -> list[str]:
        if not tally:
            return []
        kept = "{streamlines:,} streamlines of {points:,} points from {seeds:,} seeds".format_map(tally)
        ends = ", ".join(
            f"{reason.replace('_', ' ')} {count:,}" for reason, count in under(tally, ENDED).items()
        )
        loops, bridges = tally.get("loops"), tally.get("bridges")
        notes = [
            loops and f"{loops:,} closed a loop and end there",
            bridges and f"{bridges:,} gaps or crossings were bridged",
        ]
        return [
            "; ".join(filter(None, [kept, rejections(tally), *notes])),
            f"why halves ended: {ends or 'none began'}",
        ]

    def warnings(self, tally: Tally) -> list[str]:
        if not tally:
            return [f"No streamline was kept, as there is no seed: {self.seeds.why_none()}."]
        if not tally["streamlines"]:
            return [f"No streamline was kept of {tally['seeds']:,} seeds: {rejections(tally)}. Loosen that."]
        return []


def rejections(tally: Tally) -> str:
    return ", ".join(f"{cause} removed {count:,}" for cause, count in under(tally, REJECTED).items() if count)
