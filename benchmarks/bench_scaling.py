"""Time and memory as the volume grows."""

import argparse

from benchmarks.bench_job import run_ours
from benchmarks.measure import report, scratch
from benchmarks.scans import periodic_fibres, write_scan


def grow(folder, cube, shapes, **sections):
    runs = []
    for shape in shapes:
        print(" × ".join(map(str, shape)), sections, flush=True)
        usage, stages = run_ours(folder, write_scan(folder / "scan.zarr", shape, cube), 2, **sections)
        runs.append((shape[0] * shape[1] * shape[2], usage, stages))
    (few, small, brief), (many, large, long) = runs[0], runs[-1]
    report(
        f"time per voxel after the start, at {many / few:.0f} times the volume", long / many / (brief / few)
    )
    for role, peak in large.peaks.items():
        report(f"peak memory of the largest {role} process (at most 1.2×)", peak / small.peaks[role])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=2048, help="0 leaves out the run at stride 2")
    given = parser.parse_args()
    with scratch() as folder:
        cube = periodic_fibres()
        whole = {"tracking": {"seeds": {"spacing": "16 vox"}, "max_length": "200 um"}, "exports": ["tck"]}
        tight = {"execution": {"block": 128, "memory_per_worker": "768 MiB"}}
        run_ours(folder, write_scan(folder / "scan.zarr", (300,) * 3, cube), 2, **whole)  # compiles
        grow(folder, cube, [(384, 384, 384), (768, 768, 960)], **whole, **tight)
        if given.largest:
            strided = {"orientation": {"stride": 2}, "execution": {"block": 128}}
            grow(folder, cube, [(512,) * 3, (given.largest,) * 3], **strided)
