"""20,000 seeds in 1024³, beside the release: the stages of seeds and tracking, on stored directions."""

import argparse
import json
import os
import shutil
import subprocess
import sys

from benchmarks.measure import FBDIST, cores, release_in, report, scratch, write_job
from benchmarks.scans import write_scan


def tracked(job, workers, seeds, environment):
    """Seconds and points. A first run with few seeds stores the directions and compiles the kernels."""
    for count in (10, seeds):
        command = [*FBDIST, "run", job, "--workers", workers, "--set", f"tracking.seeds.count={count}"]
        shutil.rmtree(job.with_suffix("") / "record/seeds.zarr", ignore_errors=True)
        (job.with_suffix("") / "record/seeds.json").unlink(missing_ok=True)
        done = subprocess.run([*map(str, command)], env=environment, cwd=job.parent, capture_output=True)
        if done.returncode:
            sys.exit(done.stderr.decode()[-3000:])
    stages = json.loads((job.with_suffix("") / "run.json").read_text())["stages"]
    shutil.rmtree(job.with_suffix(""))
    return stages["seeds"]["seconds"] + stages["tracking"]["seconds"], stages["tracking"]["counts"]["points"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512, help="seeds and blocks shrink with it")
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    seeds = round(20_000 * (given.side / 1024) ** 2)
    ours = os.environ | {"PYTHONPATH": os.getcwd()}
    with scratch() as folder, cores(2):
        job = {"input": write_scan(folder / "scan.zarr", (given.side,) * 3), "pyramids": False}
        job["execution"] = {} if given.side >= 1024 else {"block": given.side // 4}

        def run(name, environment, **sections):
            return tracked(
                write_job(folder / f"{name}.yaml", **job, **sections), given.workers, seeds, environment
            )

        base = run("released", release_in(folder))
        sparse = {"orientation": {"stride": "auto"}}
        for what, sections, target in (
            ("the same job", {}, 5),
            ("stride: auto", sparse, 5),
            (
                "stride: auto, memory, steps of 1",
                sparse | {"tracking": {"algorithm": "memory", "step": "1 vox"}},
                None,
            ),
        ):
            took, points = run("ours", ours, **sections)
            detail = f"{took:.2f} s for {points / 1e6:.1f} M points"
            report(f"{seeds:,} seeds, {what}", base[0] / took, target, f"{detail}, against {base[0]:.2f} s")
