"""Time and memory of long series of tiny sections, and of mosaics of many tiny tiles, at two sizes.

`python -m benchmarks.bench_series [SCALE]`. The scale 1 is 200 sections and 2,000 tiles; the default is 0.2.
"""

import math
import resource
import sys

import numpy as np
import tifffile
from scipy import ndimage

from benchmarks.measure import FBDIST, report, scratch, watch, write_job

SIDE, PITCH, SMALLER = 64, 44, 4
FAST = {"orientation": {"sigma": "1 vox", "rho": "2 vox"}, "pyramids": False}


def blobs(shape, sigma):
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape).astype(np.float32), sigma)
    return (1000 + 200 * values / values.std()).astype(np.uint16)


def sections(folder, count):
    shifts = np.random.default_rng(1).integers(0, 8, (count, 2))
    for k, (plane, (y, x)) in enumerate(zip(blobs((count, SIDE + 8, SIDE + 8), 2), shifts, strict=True)):
        tifffile.imwrite(folder / f"s{k}.tif", plane[y : y + SIDE, x : x + SIDE])
    return {"path": folder.name, "sections": True}


def tiles(folder, count):
    columns = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    image = blobs((count // columns * PITCH + SIDE, columns * PITCH + SIDE), 1.5)
    for n in range(count):
        y, x = PITCH * np.array(divmod(n, columns))
        tifffile.imwrite(folder / f"t{n}.tif", image[y : y + SIDE, x : x + SIDE])
    grid = {"pattern": f"{folder.name}/t{{tile}}.tif", "columns": columns, "overlap": "30%"}
    return {"tiles": grid, "stitching": {"search": "6 vox", "flat_field": "auto"}}


def run(make, count):
    """Processor seconds, and the peak memory of the one process."""
    with scratch() as folder:
        (folder / "scan").mkdir()
        given = make(folder / "scan", count) | {"voxel_size": "1 um"}
        job = write_job(folder / "job.yaml", input=given, execution={"block": 256}, **FAST)
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        peak = watch([*FBDIST, "run", job, "--workers", 0]).peaks["coordinator"]
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, peak


def main(scale=0.2):
    for make, count in ((sections, round(200 * scale)), (tiles, round(2000 * scale))):
        run(make, 4)  # compiles
        (few, least), (many, most) = run(make, count // SMALLER), run(make, count)
        what = f"{count:,} {make.__name__} against {count // SMALLER:,}"
        report(f"{what}, time (linear is {SMALLER}×)", many / few, detail=f"{few:.0f} s and {many:.0f} s")
        report(f"{what}, memory", most / least, detail=f"{least / 2**20:.0f} MiB and {most / 2**20:.0f} MiB")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
