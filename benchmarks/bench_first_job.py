"""The job that `init` writes, as a whole process: beside the peer, on one and two workers, and at length."""

import argparse
import json
import os
import shutil

import yaml

from benchmarks.bench_job import run_peer
from benchmarks.measure import FBDIST, cores, report, scratch, watch
from benchmarks.scans import linked_scan, periodic_fibres

MOUSE_VOXELS = 9168 * 9168 * 14521
#: The scales at which that brain was analysed, by Trinkle et al.
WIDE = ("orientation.sigma=6.4 vox", "orientation.rho=5.55 vox", "orientation.ignore=null")
FEW_SEEDS = ("tracking.seeds.count=1000", "tracking.max_length=500 vox")


def first_job(folder, side, cube):
    if not (job := folder / f"{side}.yaml").exists():
        scan = linked_scan(folder / f"{side}.ome.zarr", side, cube)
        watch([*FBDIST, "init", scan["path"], "--job", job])
    return job


def run(job, workers, *changes):
    """What the process took, the seconds of its stages, and the bytes that it stored."""
    output = job.parent / "out"
    os.sync()
    with cores(workers):
        usage = watch(
            [*FBDIST, "run", job, "--output", output, "--workers", workers, *(f"--set={c}" for c in changes)]
        )
    summary = json.loads((output / "run.json").read_text())
    stages = {name: stage["seconds"] for name, stage in summary["stages"].items()}
    sizes = {part.name: sum(f.stat().st_size for f in (part, *part.rglob("*"))) for part in output.iterdir()}
    shutil.rmtree(output)
    print(
        f"  {job.stem}³ on {workers}: {usage.seconds:.1f} s;",
        ", ".join(f"{name} {took:.1f}" for name, took in stages.items() if took > 0.1) + ";",
        ", ".join(f"{name} {size / 1e9:.2f} GB" for name, size in sizes.items() if size > 1e7) + ";",
        ", ".join(f"{role} {peak / 2**20:.0f} MiB" for role, peak in usage.peaks.items()) + ";",
        ", ".join(f"{kind} {spent:.0f} s" for kind, spent in usage.spent.items()),
        flush=True,
    )
    return usage, stages, sum(sizes.values())


def beside_the_peer(folder, cube, side, peer_side):
    job = first_job(folder, side, cube)
    usage, stages, stored = run(job, 2)
    scales = yaml.safe_load(job.read_text())["orientation"]
    sigma, rho = (float(scales[key].split()[0]) for key in ("sigma", "rho"))
    theirs = run_peer(folder, cube, peer_side, min(256, peer_side // 2), sigma, rho).seconds
    theirs *= (side / peer_side) ** 3
    detail = f"σ {sigma:g}, ρ {rho:g}: {usage.seconds:.1f} against {theirs:.0f} s, scaled from {peer_side}³"
    report(f"init's job on {side}³ against structure-tensor", theirs / usage.seconds, 30, detail)
    report("the scan's bytes over those stored", side**3 / stored, 1, f"{stored / side**3:.2f} a voxel")
    project(stages, side)


def project(stages, side):
    """From a run on two workers. Seeds do not grow with the scan, and Ray starts once, in the first stage."""
    growing = sum(took for name, took in list(stages.items())[1:] if name not in ("tracking", "export_tck"))
    each = 2 * growing / side**3
    print(f"{each * 1e9:.1f} core-ns a voxel: {each * MOUSE_VOXELS / 3600:.1f} core-hours a mouse brain")


def two_against_one(job):
    (two, shared, _), (one, alone, _) = run(job, 2), run(job, 1)
    after = [sum(list(stages.values())[1:]) for stages in (alone, shared)]  # Ray starts in the first
    detail = f"{two.seconds:.0f} against {one.seconds:.0f} s; {after[0] / after[1]:.2f}× in the stages"
    report("two workers against one", one.seconds / two.seconds, 1.8, detail)


def stream(job, side):
    usage, stages, stored = run(job, 2, *WIDE, *FEW_SEEDS)
    print(f"{side}³ at σ 6.4, ρ 5.55: {usage.seconds:.0f} s, and {stored / side**3:.2f} bytes a voxel")
    project(stages, side)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__ + " Sides are multiples of 256.")
    parser.add_argument("--only", nargs="+", choices=["peer", "workers", "stream"], default=["peer"])
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--peer-side", type=int, default=512, help="its time is scaled to the whole")
    parser.add_argument("--workers-side", type=int, default=1280)
    parser.add_argument("--stream-side", type=int, default=4096)
    given = parser.parse_args()
    with scratch() as folder:
        cube = periodic_fibres()
        run(first_job(folder, 256, cube), 2, *WIDE * (given.only == ["stream"]))  # compiles
        if "peer" in given.only:
            beside_the_peer(folder, cube, given.side, given.peer_side)
        if "workers" in given.only:
            two_against_one(first_job(folder, given.workers_side, cube))
        if "stream" in given.only:
            stream(first_job(folder, given.stream_side, cube), given.stream_side)
