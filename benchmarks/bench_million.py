"""A million streamlines tracked, measured, clustered and exported, with no process above 2 GiB."""

import argparse
import sys

import fbdist
from benchmarks.measure import FBDIST, scratch, watch, write_job
from benchmarks.scans import write_scan

MOST_BYTES = 2 * 2**30

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streamlines", type=int, default=10**6)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    with scratch() as folder:
        job = write_job(
            folder / "job.yaml",
            input=write_scan(folder / "scan.zarr", (given.side,) * 3),
            pyramids=False,
            fod={"cell": "8 vox"},
            tracking={
                "algorithm": "fod_probabilistic",
                "step": "2 vox",
                "seeds": {"count": int(1.01 * given.streamlines)},
            },
            analysis={
                "measures": {"maps": ["density"]},
                "clusters": {"distance": "30 vox"},
                "track_density": "4 vox",
            },
            exports=["trx"],
        )
        run = watch([*FBDIST, "run", job, "--workers", given.workers])
        box = watch([*FBDIST, "export", folder / "job", folder / "box.tck", "--box", "x=0um:16um,y=0um:16um"])
        result = fbdist.open_result(folder / "job")
        for name, stage in result.summary["stages"].items():
            print(f"{name}: {stage['seconds']:.1f} s", *stage["findings"][:1], sep="; ")
        count = len(result.streamlines)
    peaks = run.peaks | {"export of a box": box.peaks["coordinator"]}
    met = max(peaks.values()) <= MOST_BYTES and count >= given.streamlines
    print(f"{count:,} streamlines in {run.seconds:.0f} s, and those through a box in {box.seconds:.1f} s")
    print(
        ", ".join(f"{role} {peak / 2**20:,.0f} MiB" for role, peak in peaks.items()),
        "(met)" if met else "(MISSED)",
    )
    sys.exit(not met)
