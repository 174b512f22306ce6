"""The accuracy of diffusion MRI beside the scan, in more cases than the tests have time for.

The paired phantom with its MRI stored in several ways, and the real mouse pair if FBDIST_SAMPLES holds it.
"""

import argparse
import csv
import os
import shutil
import sys
from pathlib import Path

import numpy as np

import fbdist
from benchmarks.measure import scratch
from fbdist.files.location import Location
from fbdist.phantoms.catalogue import write_phantom
from fbdist.phantoms.options import Options

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from support import dmri as support  # noqa: E402

#: How each voxel axis is stored, and whether the affine says so.
LAYOUTS = {
    "as made": ([[0, 1], [1, 1], [2, 1]], True),
    "permuted and flipped, header wrong": ([[1, -1], [2, 1], [0, 1]], False),
    "permuted and flipped, header right": ([[2, 1], [0, -1], [1, 1]], True),
    "turned over, header wrong": ([[0, -1], [1, 1], [2, -1]], False),
}


def phantom(folder, layouts):
    scan, out = folder / "paired.ome.zarr", folder / "out"
    write_phantom("paired", Location.parse(scan), Options())
    lean = {"tracking": None, "dmri.tracking": None, "exports": ["nifti"], "pyramids": False}
    for number, (name, layout) in enumerate(list(LAYOUTS.items())[:layouts]):
        mri = support.restored(scan / "mri", folder / f"mri{number}", *layout)
        for carry in ("bin", "interpolate")[: 1 if number else 2]:
            support.run_paired(ROOT / "jobs/dmri.yaml", scan, mri, out, **lean, **{"dmri.carry": carry})
            error = support.misplacement(mri, out / "exports")
            brain = error[support.load(out / "exports/dmri_b0.nii.gz") > 400]
            bundles = error[support.load(mri / "true_axis.nii.gz").any(-1)]
            (row,) = csv.DictReader((out / "tables/dmri_regions.csv").read_text().splitlines())
            print(
                f"{name}, {carry}: error in MRI voxels: mean {brain.mean():.2f}, "
                f"95% {np.percentile(brain, 95):.2f}, "
                f"most {brain.max():.2f}, 95% in bundles {np.percentile(bundles, 95):.2f}; "
                f"median peak error {float(row['median_peak_angle_deg']):.1f}°",
                flush=True,
            )


def real_pair(folder, pair, pictures):
    for registration in ("affine", "deformable", "syn"):
        job = support.real_pair_job(folder, pair, registration)
        out = support.run_for(job, "export_transform", "dmri_overlay").parent
        (own,) = fbdist.open_result(out).summary["stages"]["dmri_overlay"]["findings"]
        print(
            f"mouse, {registration}: Dice {support.brain_dice(pair, out / 'exports'):.3f} (reported: {own})",
            flush=True,
        )
        if pictures:
            shutil.copy(out / "figures/dmri_registration.png", pictures / f"mouse_{registration}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", type=int, default=len(LAYOUTS), help="how many ways to store the MRI")
    parser.add_argument("--pictures", type=Path, help="a folder for the real pair's overlays")
    arguments = parser.parse_args()
    with scratch() as work:
        if arguments.layouts:
            phantom(work, arguments.layouts)
        if (found := Path(os.environ.get("FBDIST_SAMPLES", "."), "mouse-mri-pair").resolve()).exists():
            real_pair(work, found, arguments.pictures)
