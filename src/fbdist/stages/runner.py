"""Running a plan: doing what is missing or outdated, and recording it."""

import datetime
import platform
import time
from importlib.metadata import version
from typing import Any

import numpy as np

from fbdist.errors import InputError, RunError
from fbdist.runtime.progress import Progress
from fbdist.runtime.protocol import Pool
from fbdist.stages.plan import Plan
from fbdist.stages.stage import Stage
from fbdist.storage import tally as tallies
from fbdist.storage.folder import ResultFolder
from fbdist.storage.record import Record, Recorder
from fbdist.storage.tally import Tally

_LIBRARIES = ("fbdist", "numpy", "scipy", "numba", "tensorstore", "ray", "dipy")


def run_plan(plan: Plan, pool: Pool, progress: Progress) -> dict[str, Any]:
    """Bring the result up to date, and return the summary that is stored as `run.json`."""
    folder, wanted, began = plan.folder, plan.records(), time.monotonic()
    summary: dict[str, Any] = {
        "status": "running",
        "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES},
        "stages": {},
        "warnings": list(plan.warnings),
    }
    _open_folder(plan, summary)
    try:
        records = wanted | _keep_current(folder, wanted)
        for stage in plan.stages:
            summary["stages"][stage.name] = _run_stage(stage, records[stage.name], folder, pool, progress)
            summary["warnings"] += stage.warnings(records[stage.name].tally)
        summary["status"] = "done"
    except OSError as error:
        summary["status"] = "failed"
        raise RunError(f"{error.filename or folder.location}: {error.strerror or error}.") from error
    except BaseException as error:
        summary["status"] = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        raise
    finally:
        summary["seconds"] = round(time.monotonic() - began, 3)
        folder.write_summary(summary)
    return summary


def _open_folder(plan: Plan, summary: dict[str, Any]) -> None:
    folder = plan.folder
    try:
        folder.check_usable()
        folder.write_summary(summary)
        (folder / "job.yaml").write_bytes(plan.job.to_yaml().encode())
    except OSError as error:
        cause = f"cannot be written: {error.strerror or error}"
        raise InputError(f"{folder.location}: {cause}. Give an output that you can write to.") from None


def _keep_current(folder: ResultFolder, wanted: dict[str, Record]) -> dict[str, Record]:
    """Discard all stored work that is outdated, before anything runs, and return the records of the rest.

    A stage that the job no longer asks for stays as long as what it was made from is unchanged.
    """
    stored = folder.records()
    claimed = {path for record in wanted.values() for path in record.outputs}

    def is_current(name: str, fingerprint: str) -> bool:
        if name in wanted:
            return wanted[name].fingerprint == fingerprint
        record = stored.get(name)
        if record is None or record.fingerprint != fingerprint or not (record.complete and record.needs):
            return False
        return claimed.isdisjoint(record.outputs) and all(is_current(*need) for need in record.needs.items())

    def is_there(record: Record) -> bool:
        return not record.complete or all((folder / path).exists() for path in record.outputs)

    current = {n: r for n, r in stored.items() if is_current(n, r.fingerprint) and is_there(r)}
    folder.discard([record for name, record in stored.items() if name not in current])
    return current


def _run_stage(
    stage: Stage, record: Record, folder: ResultFolder, pool: Pool, progress: Progress
) -> dict[str, Any]:
    began, reused = time.monotonic(), record.done
    if not record.complete:
        stage.prepare()
        if record.layout != stage.layout:
            _start_afresh(stage, record, folder)
        reused = record.done
        if reused < stage.tasks:
            _run_tasks(stage, record, folder, pool, progress)
        stage.finish(record.tally)
        record.complete = True
        record.seconds += time.monotonic() - began
        folder.save(record)
    return {
        "computed": record.done - reused,
        "reused": reused,
        "seconds": round(time.monotonic() - began, 3),
        "counts": {key: value for key, value in tallies.to_json(record.tally).items() if np.isscalar(value)},
        "findings": stage.findings(record.tally),
    }


def _start_afresh(stage: Stage, record: Record, folder: ResultFolder) -> None:
    # Saved before and after, so that a crash in between leaves outputs that are owned and count for nothing.
    record.layout, record.states, record.tally = None, np.zeros(stage.tasks, np.uint8), {}
    folder.save(record)
    for path in record.outputs:
        (folder / path).delete()
    stage.create()
    record.layout = stage.layout
    folder.save(record)


def _run_tasks(stage: Stage, record: Record, folder: ResultFolder, pool: Pool, progress: Progress) -> None:
    recorder = Recorder(record, folder.record_location(stage.name))

    def mark_done(index: int, tally: Tally) -> None:
        recorder.mark_done(index, tally)
        progress.advance()

    progress.start(stage.name, record.done, stage.tasks, stage.voxels_per_task)
    try:
        with recorder.saving():
            pool.run(stage, stage.schedule(record.missing(), mark_done))
    finally:
        progress.stop()
