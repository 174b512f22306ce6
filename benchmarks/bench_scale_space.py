"""Kjer's eight scales on one core, beside `stss` (pip install --no-deps stss).

Both run in memory. A run is timed too, but for its report, and beside the release. It must first find
each scale's largest FA, which without `stride: auto` takes a whole pass.
"""

import argparse
import itertools
import time

import numpy as np
from stss.st import scale_space

import fbdist
from benchmarks.measure import cores, release_in, report, scratch, stage_seconds, write_job
from benchmarks.scans import periodic_fibres, write_scan
from fbdist.engine.runner import run_plan
from fbdist.job.load import load_job
from fbdist.job.tensor import KJER_SCALES
from fbdist.pipeline import make_plan
from fbdist.runtime.allocator import keep_freed_memory
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress


def cpu_seconds(function):
    began = time.process_time()
    function()
    return time.process_time() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256, help="at most 256")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    side = given.side
    cube, (sigmas, rhos) = periodic_fibres()[:side, :side, :side], zip(*KJER_SCALES, strict=True)
    keep_freed_memory()  # as in a worker; the peer gains by it too
    with scratch() as folder, cores(1):
        scan, names = write_scan(folder / "scan.zarr", cube.shape, cube), itertools.count()
        job = write_job(folder / "job.yaml", input=scan, orientation={"scales": "kjer"}, pyramids=False)

        def run():
            run_plan(make_plan(load_job(job, None, folder / f"run{next(names)}")), InlinePool(), Progress())

        def peer():
            with np.errstate(all="ignore"):
                scale_space(cube.astype(np.float32), sigmas, False, ring_filter=False, rho_list=rhos)

        def ours():
            fbdist.orientation(cube.astype(np.float32), scales="kjer")

        ours(), run()
        times = [[*map(cpu_seconds, (ours, run, peer))] for _ in range(given.rounds)]
        release = release_in(folder)

        def stages(environment=None, **more):
            """A small scan first compiles the kernels."""
            for each in (small, scan):
                job = write_job(folder / "timed.yaml", input=each, orientation={"scales": "kjer"} | more)
                took = stage_seconds(job, environment)
            return took

        small = write_scan(folder / "small.zarr", (72,) * 3, cube)
        released, plain, sparse = stages(release), stages(), stages(stride="auto")
    report("eight scales in a run, against the release", released / plain, 2)
    report("the same with stride auto", released / sparse, 2)
    mine, stored, theirs = np.median(times, axis=0)
    detail = f"{cube.size / mine / 1e6:.2f} against {cube.size / theirs / 1e6:.3f} Mvox per CPU second"
    report("eight scales", theirs / mine, 15, detail)
    report("eight scales in a run, with both passes and the store", theirs / stored)
