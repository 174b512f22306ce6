"""Timing, memory and reporting, for all benchmarks."""

import contextlib
import io
import json
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil
import yaml

FBDIST = [sys.executable, "-m", "fbdist"]
RELEASE = "73957b7"


@contextlib.contextmanager
def cores(count):
    """Confine this process, and those that it starts, to some cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(before)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


@contextlib.contextmanager
def scratch():
    """A folder under TMPDIR that is deleted afterwards."""
    with tempfile.TemporaryDirectory(prefix="fbdist-bench-") as folder:
        yield Path(folder)


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def paired(ours, peer, rounds=3):
    """Median seconds of each, taken in turn after one run of ours that compiles it."""
    ours()
    times = [(seconds(ours), seconds(peer)) for _ in range(rounds)]
    return tuple(statistics.median(column) for column in zip(*times, strict=True))


def report(what, ratio, target=None, detail=""):
    verdict = "" if target is None else f" (target {target:g}×: {'met' if ratio >= target else 'MISSED'})"
    print(f"{what}: {ratio:,.2f}×{verdict}  {detail}", flush=True)


class Usage(NamedTuple):
    seconds: float
    #: The highest resident memory in bytes, of "coordinator", of any "worker" and of any "other" process.
    peaks: dict
    #: What the whole machine's cores did meanwhile, in seconds. "steal" went to others on its host.
    spent: dict


def watch(command):
    """Run a command, following the memory of it and of all that it starts."""
    began, peaks, before = time.perf_counter(), {}, psutil.cpu_times()
    with tempfile.TemporaryFile() as log:
        process = psutil.Popen([*map(str, command)], stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error, OSError, KeyError):
                for member in [process, *process.children(recursive=True)]:
                    lines = Path(f"/proc/{member.pid}/status").read_text().splitlines()
                    status = dict(line.split(":", 1) for line in lines)
                    role = "worker" if "ray::Worker" in status["Name"] else "other"
                    role = "coordinator" if member is process else role
                    peaks[role] = max(peaks.get(role, 0), 1024 * int(status["VmHWM"].split()[0]))
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(0.25)
        if process.wait():
            log.seek(0)
            raise RuntimeError(log.read().decode()[-3000:])
    after = psutil.cpu_times()
    spent = {kind: getattr(after, kind) - getattr(before, kind) for kind in ("user", "system", "steal")}
    return Usage(time.perf_counter() - began, peaks, spent)


def release_in(folder):
    """The environment in which `FBDIST` is the last release, taken from this repository's history."""
    command = ["git", "-C", Path(__file__).parents[1], "archive", RELEASE, "src"]
    with tarfile.open(
        fileobj=io.BytesIO(subprocess.run(command, capture_output=True, check=True).stdout)
    ) as tar:
        tar.extractall(folder / "release", filter="data")
    return os.environ | {
        "PYTHONPATH": str(folder / "release/src"),
        "NUMBA_CACHE_DIR": str(folder / "kernels"),
    }


def stage_seconds(job, environment=None):
    """The time of a job's stages, run afresh in one process. The report is not among them."""
    output = job.with_suffix("")
    command = [*FBDIST, "run", job, "--workers", "0"]
    subprocess.run(command, env=environment, cwd=job.parent, capture_output=True, check=True)
    stages = json.loads((output / "run.json").read_text())["stages"]
    shutil.rmtree(output)
    return sum(stage["seconds"] for stage in stages.values())


def write_job(path, **sections):
    path.write_text(yaml.safe_dump({"output": path.stem, **sections}))
    return path
