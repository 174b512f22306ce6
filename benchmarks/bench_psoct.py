"""The PS-OCT fit against per-pixel Nelder–Mead, and a whole stack from maps to streamlines."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import fbdist
from benchmarks.measure import FBDIST, cores, report, scratch, watch, write_job
from fbdist.files.location import Location
from fbdist.geometry.grid import Grid
from fbdist.methods.psoct.fit import fit_axes, view_frame
from fbdist.methods.psoct.noise import expectation_of
from fbdist.phantoms.brainstem import Brainstem
from fbdist.phantoms.psoct import write_maps

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.psoct import VOXEL, measure, nelder_mead, random_axes


def each_pixel(function, pixels):
    began = time.process_time()
    function()
    return (time.process_time() - began) / pixels


def fit_speed():
    truth = random_axes((1, 1024, 1024))
    seen = np.array([measure(truth, tilt, noise=0.01) for tilt in (0, 15)])
    frames, row = np.array([view_frame(0), view_frame(15)]), seen[:, :, 0, 0]
    expected = expectation_of(row, frames)
    with cores(1):
        ours = min(each_pixel(lambda: fit_axes(list(seen), frames, expected), 1024**2) for _ in range(3))
        theirs = each_pixel(lambda: [nelder_mead(*row[:, :, n]) for n in range(200)], 200)
    report("PS-OCT fit", theirs / ours, 2000, f"{ours * 1e9:.1f} ns against {theirs * 1e3:.2f} ms a pixel")


def whole_stack(shape, registration, workers):
    with scratch() as folder:
        began, scene = time.perf_counter(), Brainstem(Grid(shape, (150, 10, 10)))
        views = write_maps(Location.parse(folder), scene, 0.01, aligned=registration == "none")
        print(f"made {shape} in {time.perf_counter() - began:.0f} s", flush=True)
        job = write_job(
            folder / "stack.yaml",
            input={"voxel_size": VOXEL, "views": views},
            orientation={"method": "psoct", "registration": registration},
            mask={"min_birefringence": 1e-4},
            fod={"cell": "0.5 mm"},
            tracking={
                "seeds": {"spacing": "0.5 mm"},
                "step": "1 vox",
                "max_angle": 60,
                "max_length": "60 mm",
            },
            pyramids=False,
        )
        usage = watch([*FBDIST, "run", job, "--workers", workers])
        result = fbdist.open_result(folder / "stack")
        print(
            ", ".join(f"{name} {stage['seconds']:.1f} s" for name, stage in result.summary["stages"].items())
        )
        through = sum(np.ptp(line[:, 2]) > 150 * (shape[0] - 1) for line in result.streamlines)
        print(f"{len(result.streamlines):,} streamlines, of which {through:,} cross every section")
        peak = max(usage.peaks.values()) / 2**30
        verdict = "met" if peak <= 2 else "MISSED"
        print(
            f"maps to streamlines: {usage.seconds:.0f} s; largest process {peak:.2f} GiB (limit 2: {verdict})"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", default="19,6000,9000", help="sections, rows, columns")
    parser.add_argument("--registration", default="none", choices=["none", "affine", "deformable"])
    parser.add_argument("--workers", default="2")
    options = parser.parse_args()
    fit_speed()
    whole_stack(tuple(map(int, options.shape.split(","))), options.registration, options.workers)


if __name__ == "__main__":
    main()
