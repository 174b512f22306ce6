"""Steps per CPU second of the FOD trackers on one thread, beside MRtrix3's SD_STREAM and iFOD1."""

import argparse
import resource
import subprocess
import time

import nibabel
import numpy as np

import fbdist
from benchmarks.measure import cores, report, scratch, write_job
from benchmarks.scans import write_scan
from fbdist.files.location import Location
from fbdist.methods.tracking.on_fods import FodTracker
from fbdist.methods.tracking.particles import SEGMENT, launch, rules_for
from fbdist.storage.layer import Layer

CELL, ANGLE, CUTOFF = 8, 35, 0.1
#: Trinkle's 37.5 µm in cells of 150 µm.
STEP_CELLS = 0.25


def tckgen(folder, algorithm, cells, seeds):
    """CPU seconds and points, on the same FODs in cells of 1 mm."""
    sphere, target = ",".join([str((cells - 1) / 2)] * 3 + [str(cells / 2 - 1)]), folder / "peer.tck"
    command = ["tckgen", "-quiet", "-force", folder / "fod.nii", target, "-algorithm", algorithm]
    command += ["-step", STEP_CELLS, "-angle", ANGLE, "-cutoff", CUTOFF, "-minlength", 0, "-maxlength", 2500]
    command += ["-seed_sphere", sphere, "-seeds", seeds, "-select", 0, "-nthreads", 0]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([*map(str, command)], check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, target.stat().st_size // 12 - seeds


def our_rate(layer, random_seed, seeds):
    grid, fod = layer.grid, layer.read(layer.grid.box)
    tracker = FodTracker(rules_for(grid, grid, STEP_CELLS * CELL, ANGLE, 10**4), 8, CUTOFF, random_seed)
    places = np.random.default_rng(0).uniform(0, grid.shape[0] - 1, (seeds, 3))
    points, rates = np.ones((600 * seeds, 3), np.int32), []
    for _ in range(4):
        particles, segments = launch(np.arange(seeds), places), np.zeros(2 * seeds, SEGMENT)
        began = time.process_time()
        laid = tracker.advance(particles, grid.box, tracker.prepare(fod), grid.box, points, 0, segments)
        rates.append(laid / (time.process_time() - began))
    return np.median(rates[1:])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--seeds", type=int, default=20_000)
    given = parser.parse_args()
    with scratch() as folder, cores(1):
        scan = write_scan(folder / "scan.zarr", (given.side,) * 3)
        sections = {"orientation": {"rho": "2 vox"}, "fod": {"cell": f"{CELL} vox", "only": True}}
        fod = fbdist.run(
            write_job(folder / "job.yaml", input=scan, pyramids=False, **sections), workers=0
        ).fod
        nibabel.Nifti1Image(fod[...].swapaxes(0, 2), np.eye(4)).to_filename(folder / "fod.nii")
        layer = Layer.open(Location.parse(folder / "job/fod.ome.zarr"))
        for algorithm, random_seed in (("SD_Stream", None), ("iFOD1", 0)):
            loading = tckgen(folder, algorithm, len(fod), 1)[0]
            took, points = tckgen(folder, algorithm, len(fod), given.seeds)
            ours, theirs = our_rate(layer, random_seed, given.seeds), points / (took - loading)
            report(
                f"against {algorithm}",
                ours / theirs,
                5,
                f"{ours / 1e6:.2f} against {theirs / 1e6:.2f} M steps/s",
            )
