"""A mask of 128³ in a store of 21,000³, beside the same mask in a store of 256³: the whole process."""

import argparse
import json
import shutil

import numpy as np
import tifffile
import zarr

from benchmarks.measure import FBDIST, report, scratch, watch, write_job
from benchmarks.scans import PERIOD, periodic_fibres

SIDE = 128
SECTIONS = {
    "orientation": {"stride": "auto"},
    "fod": {"cell": "16 vox"},
    "tracking": {"seeds": {"count": 10_000}},
    "regions": {"half": {"box": {"x": ["0 vox", "128 vox"]}}},
    "analysis": {"peaks": True, "measures": {"maps": ["fa"]}, "track_density": "2 vox"},
    "exports": ["nifti", "tck"],
}


def stores(folder, side, cube):
    """The input, and a box and a file that each mask the middle of the cube."""
    corner = side // 2 // PERIOD * PERIOD
    array = zarr.create_array(folder / f"{side}.zarr", shape=(side,) * 3, chunks=(64,) * 3, dtype="u1")
    array[(slice(corner, corner + PERIOD),) * 3] = cube
    first, coarse = corner + SIDE // 2, np.zeros((-(-side // 64),) * 3, np.uint8)
    coarse[(slice(first // 64, (first + SIDE) // 64),) * 3] = 1
    tifffile.imwrite(folder / f"{side}.tif", coarse, photometric="minisblack", compression="zlib")
    box = {"box": {axis: [f"{first} vox", f"{first + SIDE} vox"] for axis in "zyx"}}
    return {"path": f"{side}.zarr", "voxel_size": "1 um"}, {"a box": box, "a file": {"path": f"{side}.tif"}}


def run(folder, scan, mask, workers):
    job = write_job(folder / "job.yaml", input=scan, mask=mask, **SECTIONS)
    took = watch([*FBDIST, "run", job, "--workers", workers]).seconds
    stages = json.loads((folder / "job/run.json").read_text())["stages"]
    shutil.rmtree(folder / "job")
    return took, {name: stage["seconds"] for name, stage in stages.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=21_000)
    parser.add_argument("--workers", type=int, default=0, help="none, so that Ray's start hides nothing")
    given = parser.parse_args()
    with scratch() as folder:
        cube = periodic_fibres()
        (small, masks), (vast, vast_masks) = (stores(folder, side, cube) for side in (PERIOD, given.side))
        run(folder, small, masks["a box"], 0)  # compiles
        for name in masks:
            base, brief = run(folder, small, masks[name], given.workers)
            took, stages = run(folder, vast, vast_masks[name], given.workers)
            verdict = "met" if took <= 2 * base else "MISSED"
            detail = f"(at most 2×: {verdict})  {took:.1f} against {base:.1f} s"
            report(f"{name} in {given.side:,}³ over that in {PERIOD}³", took / base, detail=detail)
            slower = {n: s for n, s in stages.items() if s > brief.get(n, 0) + 0.05}
            print("  slower:", ", ".join(f"{n} {s:.2f} ({brief.get(n, 0):.2f})" for n, s in slower.items()))
