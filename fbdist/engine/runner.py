"""Running a plan: doing what is missing or outdated, and recording it."""

import contextlib
import datetime
import os
import platform
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import TypeVar

from fbdist.engine import donors, guards
from fbdist.engine.outlook import Outlook, outlook_of
from fbdist.engine.plan import Plan
from fbdist.engine.reuse import Holdings
from fbdist.engine.vetting import vet
from fbdist.engine.working import Summary, Working
from fbdist.errors import FbdistError, InputError, RunError
from fbdist.files import identity
from fbdist.files.failures import FULL_DISK, NoRoom, scrubbed
from fbdist.runtime.progress import Progress
from fbdist.runtime.protocol import Pool
from fbdist.storage.claim import Claim
from fbdist.storage.folder import ResultFolder

_LIBRARIES = ("fbdist", "numpy", "scipy", "numba", "tensorstore", "ray", "dipy")
#: How many of the inputs each node must show that it sees.
_CHECKED_INPUTS = 4
P = TypeVar("P", bound=Plan)


def run_plan(
    plan: P,
    pool: Pool,
    progress: Progress,
    report: Callable[[P, Summary], None] | None = None,
    consent: Callable[[Outlook], None] = lambda _: None,
) -> Summary:
    """Bring the result up to date, and return the summary that is stored as `run.json`.

    `consent` may raise, before anything has changed. `report` is called last, while no other run can touch
    the result.
    """
    folder, began, pool.on_compiling = plan.folder, time.monotonic(), progress.compiling
    summary: Summary = {
        "status": "running",
        "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES},
        "planned": {},
        "stages": {},
        "warnings": list(plan.warnings),
    }

    def look() -> tuple[Holdings, Holdings | None]:
        held = Holdings.of(plan)
        held.find_losses()
        guards.check_room(plan, held)
        return held, donors.start_of(plan, held)

    def working_in(part: Plan, held: Holdings) -> Working:
        others = [folder.pending] * (part is plan) + ([start.folder] if start else [])
        return Working(held, [Holdings.of(part, other) for other in others], claim, pool, progress)

    def begin() -> Working:
        summary["planned"] = {name: record.fingerprint for name, record in held.wanted.items()}
        before = (folder.read_summary() or {}).get("planned")
        if before and (before != summary["planned"] or not all(map(held.is_complete, held.wanted))):
            folder.withdraw_report()
        held.save()
        folder.write_summary(summary)
        return working_in(plan, held)

    def end(status: str) -> None:
        summary.update(status=status, seconds=round(time.monotonic() - began, 3), pool=pool.events())
        claim.check()
        folder.write_summary(summary)

    with identity.remembered(progress.say), _claimed(plan) as claim:
        (held, start), earlier = look(), folder.read_summary() or {}
        outlook = outlook_of(plan, held, start)
        for line in outlook.lines():
            progress.say(line)
        consent(outlook)
        pool.require([claim.location, *plan.inputs[:_CHECKED_INPUTS]])
        vetted = vet(plan, held, working_in)
        run = begin()
        try:
            (folder / "job.yaml").write_bytes(plan.job.to_yaml(output=".").encode())
            folder.clear_litter()
            while stage := next((s for s in plan.stages if s.name not in summary["stages"]), None):
                outcome = run.stage(stage, plan.stages)
                summary["stages"][stage.name] = vetted.get(stage.name, outcome)
                summary["warnings"] += stage.warnings(stage.gathered(run.records[stage.name]))
                if stage.replans:
                    plan = plan.replan(folder)
                    summary["warnings"] += [text for text in plan.warnings if text not in summary["warnings"]]
                    held, start = look()
                    run = begin()
            run.discard(list(held.outdated))
            folder.pending.delete()
            if report:
                is_same = earlier.get("planned") == summary["planned"] and "doubts" in earlier
                summary["doubts"] = earlier["doubts"] if is_same else _doubts(plan)
                summary["warnings"] += summary["doubts"]
            end("done")
            if report:
                report(plan, summary)
        except BaseException as error:
            if isinstance(error, Exception):
                summary["error"] = scrubbed(str(_explained(error, folder)))
            with contextlib.suppress(FbdistError, OSError):  # the first error is the one to tell
                end("failed" if isinstance(error, Exception) else "interrupted")
            raise
    return summary


def _doubts(plan: Plan) -> list[str]:
    try:
        return list(plan.doubts())
    except Exception as error:
        if os.environ.get("FBDIST_DEBUG"):
            raise
        return [f"The result was not checked against the scan: {scrubbed(str(error))}. It is complete."]


def _explained(error: Exception, folder: ResultFolder) -> Exception:
    if not isinstance(error, OSError):
        return error
    place, cause = error.filename or folder.location, error.strerror or error
    return NoRoom.at(place, cause) if error.errno in FULL_DISK else RunError(f"{place}: {cause}.")


@contextlib.contextmanager
def _claimed(plan: Plan) -> Iterator[Claim]:
    folder = plan.folder
    guards.check_places(plan)
    guards.check_voxels(plan)
    plan.records()  # an input that cannot be read is refused before a folder is made
    with contextlib.ExitStack() as exits:
        try:
            folder.check_usable()
            if plan.job.start_from and folder.read_summary() is None:
                donors.start_of(plan, Holdings.of(plan))
            claim = exits.enter_context(folder.claim().held())
        except OSError as error:
            cause = f"cannot be written: {error.strerror or error}"
            raise InputError(f"{folder.location}: {cause}. Give an output that you can write to.") from None
        del plan  # the run may replace it, and a mosaic's is large
        try:
            yield claim
        except OSError as error:
            raise _explained(error, folder) from error
