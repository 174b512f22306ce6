"""Running a plan: doing what is missing or outdated, and recording it."""

import contextlib
import datetime
import platform
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np

from fbdist.engine import integrity
from fbdist.engine.fused import FusedStage
from fbdist.engine.plan import Plan
from fbdist.engine.reuse import keep_current
from fbdist.engine.stage import BlockStage, Stage, location_of
from fbdist.errors import FbdistError, InputError, RunError
from fbdist.files.failures import FULL_DISK, NoRoom, scrubbed
from fbdist.files.location import Location
from fbdist.runtime.progress import Progress
from fbdist.runtime.protocol import Pool, Work
from fbdist.storage import contents
from fbdist.storage import tally as tallies
from fbdist.storage.claim import Claim
from fbdist.storage.folder import ResultFolder
from fbdist.storage.record import DONE, Outcome, Record, Recorder

_LIBRARIES = ("fbdist", "numpy", "scipy", "numba", "tensorstore", "ray", "dipy")
#: How many of the inputs each node must show that it sees.
_CHECKED_INPUTS = 4
Summary = dict[str, Any]
P = TypeVar("P", bound=Plan)


def run_plan(
    plan: P, pool: Pool, progress: Progress, report: Callable[[P, Summary], None] | None = None
) -> Summary:
    """Bring the result up to date, and return the summary that is stored as `run.json`.

    `report` is called last, while no other run can touch the result.
    """
    folder, wanted, began = plan.folder, plan.records(), time.monotonic()
    summary: Summary = {
        "status": "running",
        "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES},
        "planned": _fingerprints(wanted),
        "stages": {},
        "warnings": list(plan.warnings),
    }

    def end(status: str) -> None:
        summary.update(status=status, seconds=round(time.monotonic() - began, 3), pool=pool.events())
        claim.check()
        folder.write_summary(summary)

    with _opened(plan, summary) as claim:
        try:
            pool.require([claim.location, *_inputs(plan)[:_CHECKED_INPUTS]])
            run = _Run(folder, keep_current(folder, wanted), claim, pool, progress)
            while stage := next((s for s in plan.stages if s.name not in summary["stages"]), None):
                summary["stages"][stage.name] = run.stage(stage, plan.stages)
                summary["warnings"] += stage.warnings(stage.gathered(run.records[stage.name]))
                if stage.replans:
                    plan = plan.replan()
                    wanted = plan.records()
                    run.records, summary["planned"] = keep_current(folder, wanted), _fingerprints(wanted)
                    summary["warnings"] += [text for text in plan.warnings if text not in summary["warnings"]]
                    folder.write_summary(summary)
            end("done")
            if report:
                report(plan, summary)
        except BaseException as error:
            told = _explained(error, folder) if isinstance(error, OSError) else error
            if isinstance(error, Exception):
                summary["error"] = scrubbed(str(told))
            with contextlib.suppress(FbdistError, OSError):  # the first error is the one to tell
                end("failed" if isinstance(error, Exception) else "interrupted")
            if told is error:
                raise
            raise told from error
    return summary


def _fingerprints(records: dict[str, Record]) -> dict[str, str]:
    return {name: record.fingerprint for name, record in records.items()}


def _explained(error: OSError, folder: ResultFolder) -> RunError:
    place, cause = error.filename or folder.location, error.strerror or error
    return NoRoom.at(place, cause) if error.errno in FULL_DISK else RunError(f"{place}: {cause}.")


def _inputs(plan: Plan) -> list[Location]:
    read = dict.fromkeys(location_of(item) for stage in plan.stages for item in stage.reads)
    return [location for location in read if not plan.folder.location.holds(location)]


@contextlib.contextmanager
def _opened(plan: Plan, summary: Summary) -> Iterator[Claim]:
    folder = plan.folder
    with contextlib.ExitStack() as exits:
        try:
            folder.check_usable()
            claim = exits.enter_context(folder.claim().held())
            folder.write_summary(summary)
            (folder / "job.yaml").write_bytes(plan.job.to_yaml().encode())
            folder.clear_litter()
        except OSError as error:
            cause = f"cannot be written: {error.strerror or error}"
            raise InputError(f"{folder.location}: {cause}. Give an output that you can write to.") from None
        yield claim


@dataclass
class _Run:
    folder: ResultFolder
    records: dict[str, Record]
    claim: Claim
    pool: Pool
    progress: Progress
    #: By stage, the tasks that this run did before the stage's own turn.
    done_fused: Counter[str] = field(default_factory=Counter)

    def stage(self, stage: Stage, stages: Sequence[Stage]) -> Summary:
        record, began = self.records[stage.name], time.monotonic()
        reused = record.done
        if not record.complete:
            self.claim.check()
            stage.prepare()
            self._ready(stage, record)
            reused = record.done - self.done_fused[stage.name]
            if record.done < stage.tasks:
                self._run_tasks(stage, record, self._fusable(stage, stages))
            self.claim.check()
            stage.finish(gathered := stage.gathered(record))
            integrity.note_contents(
                self.folder, record, self.records.values(), self.pool, stage.checksum(gathered)
            )
            record.complete = True
            record.seconds += time.monotonic() - began
            self.folder.save(record)
        return {
            "computed": record.done - reused,
            "reused": reused,
            "seconds": round(time.monotonic() - began, 3),
            "counts": {
                key: value for key, value in tallies.to_json(record.tally).items() if np.isscalar(value)
            },
            "findings": stage.findings(stage.gathered(record)),
        }

    def _ready(self, stage: Stage, record: Record) -> None:
        """Continue if the work is cut as before and its damage can be mended, or else start afresh."""
        continues = record.layout == stage.layout
        if continues and record.damaged:
            continues = integrity.schedule_repair(stage, record, self.folder)
        inside = tuple(f"{path}/" for path in record.outputs)
        for other in self.records.values():  # stages that add to this one's outputs, such as pyramids
            if (
                other is not record
                and other.layout
                and any(path.startswith(inside) for path in other.outputs)
            ):
                other.complete, other.layout = False, other.layout if continues else None
                self.folder.save(other)
        if continues:
            if self.folder.location.is_local:  # killed workers may have left large files half written
                contents.listed(self.folder.location, record.outputs, tidy=True)
            return
        # Saved before and after, so that a crash between leaves outputs that are owned and count for nothing.
        record.layout, record.states = None, np.zeros(stage.tasks, np.uint8)
        record.tally, record.results, record.damaged = {}, {}, []
        self.folder.save(record)
        self.folder.delete_outputs(record)
        stage.create()
        record.layout = stage.layout
        self.folder.save(record)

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

        def mark_done(index: int, outcome: Outcome) -> None:
            self.claim.check()
            recorders[stage.name].mark_done(index, outcome)
            for later in fused:
                for task in later.fused_tasks(index):
                    self.done_fused[later.name] += int(self.records[later.name].states[task] != DONE)
                    recorders[later.name].mark_done(task, {})
            self.progress.advance()

        self.progress.start(stage.name, record.done, stage.tasks, stage.voxels and stage.voxels / stage.tasks)
        try:
            with contextlib.ExitStack() as saving:
                for recorder in recorders.values():
                    saving.enter_context(recorder.saving())
                work: Work = FusedStage(stage, fused) if fused and isinstance(stage, BlockStage) else stage
                schedule = stage.schedule(record.missing(), mark_done)
                self.pool.run(work, schedule, lambda: len(record.states) - record.done)
        finally:
            self.progress.stop()
