"""Running a job from Python."""

import operator
import os
import sys
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

from fbdist.api.arguments import explained
from fbdist.api.result import Result, open_result
from fbdist.engine.outlook import Outlook
from fbdist.engine.runner import run_plan
from fbdist.errors import InputError, log_warnings
from fbdist.files import identity
from fbdist.job.load import LoadedJob, load_job
from fbdist.pipeline import make_plan
from fbdist.report.page import write_report
from fbdist.runtime.pools import LazyPool
from fbdist.runtime.progress import Progress, progress_for


@explained
def run(
    job: "str | os.PathLike[str] | Mapping[str, Any]",
    *,
    output: "str | os.PathLike[str] | None" = None,
    workers: int | None = None,
    address: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Result:
    """Run a job, doing only what its result still lacks.

    The job is a file, or the same as a dict, whose paths are relative to the working directory.

    `workers` defaults to what the machine's cores and memory allow; 0 runs in this process. `address`
    names a running Ray cluster. `overrides` maps dotted keys to values, like `--set`.
    Warnings go to the logger "fbdist".
    """
    if workers is not None and operator.index(workers) < 0:
        raise InputError(f"workers: {workers} is negative. Give 0 to run in this process, or more.")
    loaded = load_job(job, overrides, output)
    summary = run_loaded(loaded, workers, progress_for(sys.stderr) if progress else Progress(), address)
    log_warnings(summary["warnings"])
    return open_result(loaded.job.output.url)


def run_loaded(
    loaded: LoadedJob,
    workers: int | None,
    progress: Progress,
    address: str | None = None,
    consent: Callable[[Outlook], None] = lambda _: None,
) -> dict[str, Any]:
    pool = LazyPool(workers, loaded.job.execution.memory_per_worker, address)
    with closing(pool), identity.remembered(progress.say):
        return run_plan(make_plan(loaded), pool, progress, write_report, consent)
