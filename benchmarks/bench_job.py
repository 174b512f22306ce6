"""`fbdist run` on two cores, as a whole process, beside `structure-tensor`'s multiprocessing."""

import argparse
import json
import os
import shutil
import subprocess
import sys

import numpy as np

from benchmarks.measure import FBDIST, cores, report, scratch, watch, write_job
from benchmarks.scans import PERIOD, periodic_fibres, write_scan

# The peer computes in the type of its input, so it gets float32, made outside the timing.
PEER = """
import sys, numpy as np
from structure_tensor.multiprocessing import parallel_structure_tensor_analysis
volume = np.load(sys.argv[1], mmap_mode="r")
vectors = np.lib.format.open_memmap(sys.argv[2], "w+", np.float32, (3, *volume.shape))
block, sigma, rho = int(sys.argv[3]), *map(float, sys.argv[4:])
parallel_structure_tensor_analysis(
    volume, sigma, rho, eigenvectors=vectors, eigenvalues=None, block_size=block, devices=["cpu"] * 2
)
vectors.flush()
"""


# One block again and again, with no Ray and no store: what a second core of this machine is worth.
ALONE = """
import sys, time, numpy as np, fbdist
from fbdist.runtime.allocator import keep_freed_memory
keep_freed_memory()
volume = np.random.default_rng(0).integers(0, 255, (256,) * 3, np.uint8)
fbdist.orientation(volume)
print(flush=True)
input()
began = time.perf_counter()
for _ in range(16):
    fbdist.orientation(volume)
print(time.perf_counter() - began)
"""


def kernel_seconds(processes):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with cores(processes):
        started = [subprocess.Popen([sys.executable, "-c", ALONE], **pipes) for _ in range(processes)]
    for process in started:
        process.stdout.readline()
    for process in started:
        print(file=process.stdin, flush=True)
    return np.mean([float(process.communicate()[0]) for process in started])


def two_against_one(what, folder, scan, rounds, **sections):
    """Reports the medians, and gives that of the seconds on two workers."""
    times = []
    for _ in range(rounds):
        runs = [run_ours(folder, scan, workers, **sections) for workers in (2, 1)]
        times.append(
            [
                (usage.seconds, stages, kernel_seconds(n) / n)
                for n, (usage, stages) in zip((2, 1), runs, strict=True)
            ]
        )
    two, one = np.median(times, axis=0)
    whole, stages, kernel = one / two
    detail = f"{stages:.2f}× without the start; two unconnected kernels reach {kernel:.2f}× one"
    report(f"two workers on two cores against one on one, {what}", whole, 1.8, detail)
    return two[0]


def run_ours(folder, scan, workers, **sections):
    """The whole process, and the seconds of the stages after the first, in which Ray starts."""
    shutil.rmtree(folder / "job", ignore_errors=True)
    os.sync()
    job = write_job(folder / "job.yaml", input=scan, **{"fod": {"cell": "32 vox"}} | sections)
    with cores(workers):
        usage = watch([*FBDIST, "run", job, "--workers", workers])
    stages = json.loads((folder / "job/run.json").read_text())["stages"]
    stored = sum(path.stat().st_size for path in (folder / "job").rglob("*"))
    print(
        f"  {workers} worker(s): {usage.seconds:.1f} s, {stored / 1e9:.2f} GB;",
        ", ".join(f"{name} {stage['seconds']:.1f}" for name, stage in stages.items()) + ";",
        ", ".join(f"{role} {peak / 2**20:.0f} MiB" for role, peak in usage.peaks.items()) + ";",
        ", ".join(f"{kind} {spent:.0f} s" for kind, spent in usage.spent.items()),
        flush=True,
    )
    shutil.rmtree(folder / "job")
    return usage, sum(stage["seconds"] for stage in list(stages.values())[1:])


def run_peer(folder, cube, side, block, sigma=1, rho=4):
    volume = np.lib.format.open_memmap(folder / "scan.npy", "w+", np.float32, (side,) * 3)
    index = np.arange(side) % PERIOD
    for z in range(side):
        volume[z] = cube[z % PERIOD][np.ix_(index, index)]
    volume.flush()
    with cores(2):
        return watch(
            [sys.executable, "-c", PEER, folder / "scan.npy", folder / "vectors.npy", block, sigma, rho]
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--peer-block", type=int, default=256, help="0 leaves the peer out")
    parser.add_argument("--rounds", type=int, default=2)
    given = parser.parse_args()
    with scratch() as folder:
        cube = periodic_fibres()
        run_ours(folder, write_scan(folder / "warm-up.zarr", (300,) * 3, cube), 2)
        scan = write_scan(folder / "scan.zarr", (given.side,) * 3, cube)
        two_against_one("storing only FODs", folder, scan, given.rounds, fod={"cell": "32 vox", "only": True})
        ours = two_against_one("storing all", folder, scan, given.rounds)
        if given.peer_block:
            theirs = run_peer(folder, cube, given.side, given.peer_block)
            detail = (
                f"{ours:.1f} against {theirs.seconds:.1f} s, with {theirs.spent['user']:.0f} s of user time"
            )
            report(f"whole job on {given.side}³", theirs.seconds / ours, 10, detail)
