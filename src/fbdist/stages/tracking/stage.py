"""The tracking stage. Its recorded tasks are batches of seeds."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbdist.files.handles import handle
from fbdist.geometry.box import ceil_div
from fbdist.geometry.bundle import Bundle
from fbdist.geometry.tiling import Tiling
from fbdist.methods.tracking.particles import SEGMENT, Tracker, grouped_by_block, launch
from fbdist.stages.plan import Plan, worker_bytes
from fbdist.stages.stage import MarkDone, Stage
from fbdist.stages.tracking.advance import ENDED, advance
from fbdist.stages.tracking.bricks import Bricks
from fbdist.stages.tracking.coordinator import Coordinator
from fbdist.stages.tracking.messages import Advance, HandOver, Launch, News, Stitch
from fbdist.stages.tracking.seeds import Seeds
from fbdist.stages.tracking.stitch import REJECTED, stitched
from fbdist.storage import streamlines
from fbdist.storage.layer import Layer
from fbdist.storage.segments import SegmentStore
from fbdist.storage.streamlines import BATCH_SEEDS, PIECE_POINTS, StreamlineStore
from fbdist.storage.tally import Tally, merge, under

#: The most points that one task lays before it writes them.
_TASK_POINTS = 2**21
_CACHED_BLOCKS = 2


@dataclass(frozen=True)
class StepLimits:
    least: int
    most: int


class Track(Stage):
    name = "tracking"

    def __init__(
        self, plan: Plan, field: Layer, tracker: Tracker, seeds: Seeds, steps: StepLimits, settings: Any
    ) -> None:
        self.field, self.tracker, self.seeds, self.steps = field, tracker, seeds, steps
        self.store = StreamlineStore(plan.folder / streamlines.NAME, plan.grid)
        self.segments = SegmentStore(plan.folder / "record/segments", SEGMENT)
        self.reads, self.writes = [field, *seeds.reads], [self.store]
        self.settings = {"tracking": settings, "seeds": seeds.settings, "steps": vars(steps)}
        self.task_bytes = 12 * max(2 * _TASK_POINTS, 5 * PIECE_POINTS) + 2**23
        self._spare_bytes = plan.job.execution.memory_per_worker - worker_bytes(self.task_bytes)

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
        return Tiling(self.field.grid.shape, self.field.stored_block)

    @handle
    def bricks(self) -> Bricks:
        block_bytes = self.blocks[0].size * self.field.encoding.voxel_bytes
        return Bricks(
            self.field, self.tracker, min(max(_CACHED_BLOCKS * block_bytes, 2**24), self._spare_bytes // 2)
        )

    def process(self, payload: Launch | Advance | Stitch) -> HandOver | Tally:
        if isinstance(payload, Launch):
            return self._launch(payload.batch)
        if isinstance(payload, Advance):
            return advance(payload, self.blocks, self.bricks, self.tracker, _TASK_POINTS, self.segments)
        return self._stitch(payload)

    def _launch(self, batch: int) -> HandOver:
        numbers = np.arange(batch * BATCH_SEEDS, min((batch + 1) * BATCH_SEEDS, self.seeds.count()))
        allowed, points_um = self.seeds.locate(numbers)
        particles = launch(allowed, self.field.grid.index_xyz(points_um).round(9))
        outside = {REJECTED + "lying outside the scan or tracking.seeds.mask": len(numbers) - len(allowed)}
        news = News(len(particles), None, {"seeds": len(numbers), "launched": len(allowed), **outside})
        return HandOver(grouped_by_block(particles, self.blocks.block, self.blocks.counts), {batch: news})

    def _stitch(self, task: Stitch) -> Tally:
        tally = task.tally | {"streamlines": 0, "points": 0}

        def counted(bundles: Iterable[Bundle]) -> Iterator[Bundle]:
            for bundle in bundles:
                merge(tally, {"streamlines": len(bundle.counts), "points": len(bundle.points)})
                yield bundle

        bundles = stitched(task, self.segments, self.steps.least, self.steps.most, tally)
        self.store.write_batch(task.batch, counted(bundles))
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
        return [
            "; ".join(filter(None, [kept, _rejections(tally)])),
            f"why halves ended: {ends or 'none began'}",
        ]

    def warnings(self, tally: Tally) -> list[str]:
        if not tally:
            return [f"No streamline was kept, as there is no seed: {self.seeds.why_none()}."]
        if not tally["streamlines"]:
            return [f"No streamline was kept of {tally['seeds']:,} seeds: {_rejections(tally)}. Loosen that."]
        return []


def _rejections(tally: Tally) -> str:
    return ", ".join(f"{cause} removed {count:,}" for cause, count in under(tally, REJECTED).items() if count)
