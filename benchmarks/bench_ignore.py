"""What `ignore: auto` adds to a run's processor time, in a volume and in a section with 7% obstacles."""

import argparse
import time

import numpy as np

from benchmarks.measure import scratch, write_job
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


def main(side, rounds):
    cube = with_cells(periodic_fibres())
    pixels = round((side**3) ** 0.5 / 2048) * 2048 or 2048
    section = np.tile(cube[:, 0], (8, 8))[None]
    for name, shape, tile in (("volume", (side,) * 3, cube), ("section", (1, pixels, pixels), section)):
        with scratch() as folder:
            source = write_scan(folder / "scan.ome.zarr", shape, tile)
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
                verdict = "met" if ours <= 1.5 * plain else "MISSED"
                print(
                    f"{name}, stride {stride}: {ours / plain:.2f}× (at most 1.5×: {verdict})  "
                    f"{ours:.0f} and {plain:.0f} ns a voxel",
                    flush=True,
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--rounds", type=int, default=2)
    given = parser.parse_args()
    main(given.side, given.rounds)
