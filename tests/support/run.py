"""A small job with every common stage, and the comparison of results byte for byte."""

import os
import subprocess
import sys
from pathlib import Path

import fbdist
from fbdist.engine.runner import run_plan
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress
from support import fibres, write_job

#: Two batches of seeds.
SECTIONS = {
    "orientation": {"sigma": "1 vox", "rho": "1 vox"},
    "fod": {"cell": "8 vox", "lmax": 4},
    "tracking": {"seeds": {"count": 9000}, "max_length": "6 vox"},
    "exports": ["nifti", "tck", "trx", "trk"],
    "pyramids": False,
    "execution": {"block": 16},
}


def small_scan(seed=0, shape=(16, 32, 48)):
    return fibres(shape, (1, 0.5, 0.2), seed=seed).astype("uint8")


def small_job(folder, scan=None, **changes):
    return write_job(folder, small_scan() if scan is None else scan, **SECTIONS | changes)


def orient_job(folder, scan=None, **changes):
    """Only directions, in six blocks."""
    return small_job(folder, scan, **{"fod": None, "tracking": None, "exports": []} | changes)


def quick_run(job, output=None, **overrides):
    """In this process and without a report, which takes longer than a small job. `__` stands for a dot."""
    loaded = load_job(job, {key.replace("__", "."): value for key, value in overrides.items()}, output)
    run_plan(make_plan(loaded), InlinePool(), Progress())
    return fbdist.open_result(loaded.job.output.url)


def files_of(folder):
    paths = filter(Path.is_file, Path(folder).rglob("*"))
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def assert_same_files(a, b):
    """Every array and export is the same, leaving aside what tells of the run itself."""
    skipped = ("record/", "run.json", "job.yaml", "report.html", "figures/")
    a, b = ({name: data for name, data in f.items() if not name.startswith(skipped)} for f in (a, b))
    assert len(a) > 10
    assert a.keys() == b.keys(), sorted(a.keys() ^ b.keys())
    assert [name for name in a if a[name] != b[name]] == []


def start(*arguments, environment=None):
    """The command line, in a process of its own."""
    command = [sys.executable, "-m", "fbdist", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, env=os.environ | (environment or {}), **pipes)


def finish(process, seconds=300):
    """The exit status, and all that it printed."""
    try:
        printed, _ = process.communicate(timeout=seconds)
    finally:
        process.kill()
    return process.returncode, printed
