"""What `ignore: auto` adds, in a volume and in a section with 7% obstacles.

First to the time of the job that `init` writes, as a whole process on two workers. Then to the processor time
of the stages up to FODs alone.
"""

import argparse
import shutil
import time

import numpy as np

from benchmarks.measure import FBDIST, scratch, watch, write_job
from benchmarks.scans import PERIOD, periodic_fibres, write_scan
from fbdist.engine.runner import run_plan
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress


def with_cells(cube):
    random, offsets = (
        np.random.default_rng(1),
        np.argwhere(np.linalg.norm(np.indices((11,) * 3) - 5, axis=0) < 5),
    )
    for corner in random.integers(0, PERIOD, (round(0.07 * cube.size / len(offsets)), 3)):
        cube[tuple(((corner + offsets) % PERIOD).T)] = random.normal(10, 4, len(offsets)).clip(0)
    return cube


def processor_seconds(job):
    plan = make_plan(load_job(job))
    began = time.process_time()
    run_plan(plan, InlinePool(), Progress())
    seconds = time.process_time() - began
    plan.folder.location.delete()
    return seconds


def whole_seconds(job, *changes):
    output = job.parent / "whole"
    usage = watch([*FBDIST, "run", job, "--output", output, "--workers", 2, *changes])
    shutil.rmtree(output)
    return usage.seconds


def report_cost(what, plain, ours, unit):
    verdict = "met" if ours <= 1.5 * plain else "MISSED"
    print(
        f"{what}: {ours / plain:.2f}× (at most 1.5×: {verdict})  {ours:.1f} and {plain:.1f} {unit}",
        flush=True,
    )


def main(side, rounds):
    cube = with_cells(periodic_fibres())
    pixels = round((side**3) ** 0.5 / 2048) * 2048 or 2048
    section = np.tile(cube[:, 0], (8, 8))[None]
    for name, shape, tile in (("volume", (side,) * 3, cube), ("section", (1, pixels, pixels), section)):
        with scratch() as folder:
            source = write_scan(folder / "scan.ome.zarr", shape, tile)
            watch([*FBDIST, "init", source["path"], "--job", first := folder / "first.yaml"])
            ways = [[f"--set=orientation.ignore={value}"] for value in ("null", "auto")]
            runs = [[whole_seconds(first, *way) for way in ways] for _ in range(rounds)]
            report_cost(f"{name}, init's job", *np.min(runs, 0), "s")
            for stride in (1, "auto"):
                scales = {"sigma": "1 vox", "rho": "3 vox", "stride": stride}
                jobs = [
                    write_job(
                        folder / f"{n}.yaml", input=source, orientation=scales | more, fod={"cell": "16 vox"}
                    )
                    for n, more in (("plain", {}), ("ours", {"ignore": "auto"}))
                ]
                runs = [[processor_seconds(job) for job in jobs] for _ in range(rounds)]
                plain, ours = (min(run[n] for run in runs) / np.prod(shape) * 1e9 for n in (0, 1))
                report_cost(f"{name}, stride {stride}", plain, ours, "ns a voxel")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--rounds", type=int, default=2)
    given = parser.parse_args()
    main(given.side, given.rounds)
