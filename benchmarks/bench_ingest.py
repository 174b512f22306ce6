"""Ingest of uncompressed TIFF slices: its rate beside plain reading and writing, and how it scales.

    python -m benchmarks.bench_ingest [--side 1024] [--slices 64]

It runs on that many slices and on ten times as many. Each measurement is a fresh process.
"""

import argparse
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.measure import report, scratch, write_job
from fbdist.job.load import load_job
from fbdist.pipeline import begin
from fbdist.stages.ingest.planner import plan_volume


def plan_ingest(job):
    draft = begin(load_job(job))
    plan_volume(draft)
    return draft.stages[0]


def ours(job):
    """Opening the folder counts too."""
    stage = plan_ingest(job)
    stage.create()
    for task in range(stage.tasks):
        stage.process(task)
    stage.finish({})


def plain(job, stage):
    """Whole slices with tifffile, into the same array with tensorstore."""
    stage.create()
    files, depth = sorted((job.parent / job.stem.replace("out", "in")).iterdir()), stage.stored[0]
    for first in range(0, len(files), depth):
        slab = np.empty((len(files[first : first + depth]), *stage.target.grid.shape[1:]), np.uint16)
        for plane, file in zip(slab, files[first : first + depth], strict=True):
            tifffile.imread(file, out=plane)
        stage.target.array[first : first + len(slab)].write(
            slab, can_reference_source_data_indefinitely=True
        ).result()


def measure_here(kind, job):
    stage = plan_ingest(job) if kind == "plain" else None
    wall, cpu = time.perf_counter(), time.process_time()
    plain(job, stage) if stage else ours(job)
    times = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM")
    )
    print(json.dumps(times | {"peak": int(peak.split()[1]) / 1024}))


def measure(kind, job):
    command = [sys.executable, "-m", "benchmarks.bench_ingest", "--one", kind, str(job)]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    shutil.rmtree(job.with_suffix(""))
    return found


def write_slices(folder, count, side):
    noise = np.random.default_rng(0).integers(0, 2**16, (side + count, side), np.uint16)
    (folder / f"in{count}").mkdir()
    for k in range(count):
        tifffile.imwrite(folder / f"in{count}/slice_{k:05}.tif", noise[k : k + side])
    return write_job(folder / f"out{count}.yaml", input={"path": f"in{count}", "voxel_size": "1 um"})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--slices", type=int, default=64)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        return measure_here(options.one[0], Path(options.one[1]))
    with scratch() as folder:
        jobs = [write_slices(folder, n * options.slices, options.side) for n in (1, 10)]
        small, large, peer = measure("ours", jobs[0]), measure("ours", jobs[1]), measure("plain", jobs[1])
    rate = 20 * options.slices * options.side**2 / large["wall"] / 1e6
    detail = f"{rate:,.0f} MB/s; by CPU time {peer['cpu'] / large['cpu']:.2f}×"
    report("Ingest against tifffile and tensorstore", peer["wall"] / large["wall"], 0.5, detail)
    report(
        "Time at ten times the size",
        large["wall"] / small["wall"],
        None,
        f"CPU {large['cpu'] / small['cpu']:.1f}×",
    )
    report(
        "Peak memory at ten times the size", large["peak"] / small["peak"], None, f"{large['peak']:.0f} MiB"
    )
    return None


if __name__ == "__main__":
    main()
