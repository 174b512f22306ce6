"""Measuring the memory that each task of a run takes."""

import ctypes
import re
from pathlib import Path

from fbdist.engine.fused import FusedStage
from fbdist.engine.runner import run_plan
from fbdist.engine.together import Together
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress


def _bytes_of(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def growth(function, *arguments):
    """What a call returns, and by how much it raised the resident memory at most."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _bytes_of("VmRSS")
    return function(*arguments), _bytes_of("VmHWM") - before


class _Measured:
    def __init__(self, work, found):
        self.work, self.found = work, found

    def process(self, payload):
        outcome, taken = growth(self.work.process, payload)
        stage = self.work.host if isinstance(self.work, FusedStage) else self.work
        kind = type(stage._find(payload)[0] if isinstance(stage, Together) else stage)
        self.found.append((kind, taken, stage.task_bytes))
        return outcome


class _MeasuringPool(InlinePool):
    def __init__(self):
        self.found = []

    def run(self, work, *rest):
        is_stage = isinstance(work, FusedStage) or hasattr(work, "task_bytes")
        super().run(_Measured(work, self.found) if is_stage else work, *rest)


def measured_tasks(job):
    """Each task's kind of stage, its memory and its estimate.

    The job is run twice, as the first time loads libraries and kernels, which a worker's own share covers.
    """
    for name in ("first", "second"):
        pool = _MeasuringPool()
        run_plan(make_plan(load_job(job, output=job.parent / name)), pool, Progress())
    return pool.found
