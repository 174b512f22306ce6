"""Bringing stages up to date in a folder, one at a time, and recording it."""

import contextlib
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fbdist.engine import donors, integrity
from fbdist.engine.fused import FusedStage
from fbdist.engine.reuse import Holdings
from fbdist.engine.stage import BlockStage, Stage
from fbdist.runtime.progress import Progress
from fbdist.runtime.protocol import Pool, Work
from fbdist.storage import contents
from fbdist.storage import tally as tallies
from fbdist.storage.claim import Claim
from fbdist.storage.record import DONE, Outcome, Record, Recorder

Summary = dict[str, Any]


@dataclass
class Working:
    held: Holdings
    #: Other folders, whose finished stages are taken in place of computing them.
    donors: list[Holdings]
    claim: Claim
    pool: Pool
    progress: Progress
    #: By stage, the tasks that this run did before the stage's own turn.
    done_fused: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.folder = self.held.folder
        self.records = self.held.wanted | self.held.current

    def stage(self, stage: Stage, stages: Sequence[Stage]) -> Summary:
        began = time.monotonic()
        if not self.records[stage.name].complete:
            self.claim.check()
            self._take(stage)
        record = self.records[stage.name]
        reused, seconds = record.done, record.seconds
        if not record.complete:
            stage.prepare()
            self._find_earlier_work(stage, record)
            self._ready(stage, record)
            reused, seconds = record.done - self.done_fused[stage.name], record.seconds
            if record.done < record.total:
                self._run_tasks(stage, record, self._fusable(stage, stages))
            self.claim.check()
            stage.finish(gathered := stage.gathered(record))
            others = [*self.records.values(), *self.held.outdated.values()]
            integrity.note_contents(self.folder, record, others, self.pool, stage.checksum(gathered))
            record.complete, record.seconds = True, seconds + time.monotonic() - began
            self.folder.save(record)
        if stage.foundation:
            if record.terms is None:  # of the first release
                record.terms = stage.terms()
                self.folder.save(record)
            self.folder.earlier.delete()
        return {
            "computed": record.done - reused,
            "reused": reused,
            "seconds": round(time.monotonic() - began, 3),
            "counts": tallies.to_json({key: n for key, n in record.tally.items() if not np.ndim(n)}),
            "findings": stage.findings(stage.gathered(record)),
        }

    def discard(self, names: Sequence[str]) -> None:
        """Delete outdated stages."""
        self.claim.check()
        self.folder.discard([self.held.outdated.pop(name) for name in names])

    def _take(self, stage: Stage) -> None:
        """From a donor that has it."""
        for donor in self.donors:
            if donor.is_complete(stage.name) and donors.is_whole(donor.folder, donor.current[stage.name]):
                theirs, record = donor.current[stage.name], self.records[stage.name]
                self._set_inner_back(record, afresh=True)
                self._clear(record, theirs.outputs)
                donors.hand_over(donor.folder, theirs, self.folder)
                for layer in stage.layers_written:  # its pyramid is another stage's
                    layer.publish([])
                if any(_lies_in(record, other) for other in self.records.values()):
                    stage.prepare()
                    stage.finish(stage.gathered(theirs))
                self.records[stage.name] = replace(theirs, foreign=record.foreign)
                self.folder.save(self.records[stage.name])
                return

    def _find_earlier_work(self, stage: Stage, record: Record) -> None:
        """Set aside earlier work that the stage can build on, so that it lasts through any interruption."""
        if not stage.foundation:
            return
        record.terms, earlier = stage.terms(), self.folder.earlier
        sources = [Holdings(earlier, {}, {}, earlier.records()), self.held, *self.donors]
        for folder, old in donors.earlier_work(stage, record, sources):
            if stage.builds_on(old):
                if folder != earlier:
                    earlier.delete()
                    donors.hand_over(folder, old, earlier)
                    earlier.save(old)
                stage.build_on(earlier, old)
                return

    def _ready(self, stage: Stage, record: Record) -> None:
        """Continue if the work is cut as before and its damage can be mended, or else start afresh."""
        continues = record.layout == stage.layout
        if continues and record.damaged:
            continues = integrity.schedule_repair(stage, record, self.folder)
        self._set_inner_back(record, afresh=not continues)
        stage.keeps = [item for item in stage.keeps if self.folder.relative(item.location) in record.outputs]
        if continues:
            if self.folder.location.is_local:  # killed workers may have left large files half written
                contents.listed(self.folder.location, record.outputs, tidy=True)
            return
        self._clear(record, record.outputs)
        record.states, record.tally = stage.first_states(), stage.idle_tally()
        stage.create()
        record.layout = stage.layout
        self.folder.save(record)

    def _set_inner_back(self, record: Record, afresh: bool) -> None:
        """Stages that add to this one's outputs, such as pyramids, must be finished again after it."""
        for other in self.records.values():
            if other.layout and _lies_in(other, record):
                other.complete, other.layout = False, None if afresh else other.layout
                self.folder.save(other)
                if afresh:
                    self.folder.delete_outputs(other)

    def _clear(self, record: Record, outputs: list[str]) -> None:
        """Delete what is in a stage's place. A crash leaves outputs that are owned and count for nothing."""
        self.discard(
            [
                name
                for name, old in self.held.outdated.items()
                if name == record.name or set(old.outputs) & set(outputs) or _lies_in(old, record)
            ]
        )
        record.layout, record.states, record.seconds = None, np.zeros(0, np.uint8), 0.0
        record.tally, record.results = {}, {}
        if record.name in self.held.current:
            self.folder.save(record)
        if record.name in self.held.current or self.folder.contents(record.name) is not None:
            self.folder.delete_outputs(record)
        record.outputs, record.damaged = outputs, []
        others = [path for other in self.records.values() for path in other.outputs]
        record.foreign = self.folder.foreign_files(record, others)
        self.folder.save(record)
        self.folder.forget_contents(record.name)

    def _fusable(self, host: Stage, stages: Sequence[Stage]) -> list[Stage]:
        unfinished = [stage for stage in stages if not self.records[stage.name].complete]
        fused = [stage for stage in unfinished if isinstance(host, BlockStage) and stage.fuses_with(host)]
        for later in fused:
            later.prepare()
            self._ready(later, self.records[later.name])
        return fused

    def _run_tasks(self, stage: Stage, record: Record, fused: list[Stage]) -> None:
        recorders = {
            each.name: Recorder(self.records[each.name], self.folder.record_location(each.name))
            for each in (stage, *fused)
        }
        began = time.monotonic() - record.seconds

        def mark_done(index: int, outcome: Outcome) -> None:
            self.claim.check()
            record.seconds = time.monotonic() - began
            recorders[stage.name].mark_done(index, outcome)
            for later in fused:
                for task in later.fused_tasks(index):
                    self.done_fused[later.name] += int(self.records[later.name].states[task] != DONE)
                    recorders[later.name].mark_done(task, {})
            self.progress.advance()

        voxels = stage.voxels and stage.voxels * stage.share / record.total
        self.progress.start(stage.name, record.done, record.total, voxels)
        try:
            with contextlib.ExitStack() as saving:
                for recorder in recorders.values():
                    saving.enter_context(recorder.saving())
                work: Work = FusedStage(stage, fused) if fused and isinstance(stage, BlockStage) else stage
                schedule = stage.schedule(record.missing(), mark_done)
                self.pool.run(work, schedule, lambda: self.progress.total - self.progress.done)
        finally:
            self.progress.stop()


def _lies_in(inner: Record, outer: Record) -> bool:
    folders = tuple(f"{path}/" for path in outer.outputs)
    return inner is not outer and any(path.startswith(folders) for path in inner.outputs)
