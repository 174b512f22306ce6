"""Registration to the Allen atlas against ANTs' default SyN, on other contrasts under a known warp.

    FBDIST_SAMPLES=... python -m benchmarks.bench_atlas [CONTRAST]...

Both run on one core. Our time is that of every stage up to the transform, with the search for the
orientation; ANTs is handed the images in memory and the right way up. Its transform is then given to a job.
"""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from scipy.spatial.transform import Rotation

import fbdist
from benchmarks.measure import cores, report, scratch, write_job
from fbdist.engine.runner import run_plan
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress

ATLAS = Path(os.environ.get("FBDIST_SAMPLES", "."), "allen-atlas/allen_mouse_100um_v1.2")
STRUCTURES, SHAPE = ("Isocortex", "STR", "HIP", "TH", "CB"), (144, 92, 124)


def five_of(labels, tree):
    ids = [next(s["id"] for s in tree if s["acronym"] == name) for name in STRUCTURES]
    members = ([s["id"] for s in tree if id in s["structure_id_path"]] for id in ids)
    return np.select([np.isin(labels, each) for each in members], range(1, 6))


def contrasts(template, labels, tree):
    """One with the template's greys turned over, and one with a random grey for each division."""
    random, (ids, places) = np.random.default_rng(1), np.unique(labels, return_inverse=True)
    divisions = {s["id"]: s["structure_id_path"][:6][-1] for s in tree}
    greys = {division: random.uniform(0.3, 1) for division in divisions.values()}
    bright = (template / np.percentile(template[labels > 0], 99)).clip(0, 1)
    return {
        "inverted": (labels > 0) * (1.1 - bright**0.8),
        "random": np.array([greys[divisions[id]] if id else 0 for id in ids])[places],
    }


def warp(shape):
    """The atlas's index (3, z, y, x) at each voxel: turned by 8°, stretched, and bent by about 0.3 mm."""
    random, index = np.random.default_rng(2), np.moveaxis(np.indices(SHAPE), 0, -1) - np.divide(SHAPE, 2)
    bends = [ndimage.zoom(random.normal(0, 3, (7, 5, 6)), np.divide(SHAPE, (7, 5, 6))) for _ in range(3)]
    linear = Rotation.from_rotvec([0.08, -0.1, 0.06]).as_matrix() * [1.06, 0.96, 1.03]
    return np.moveaxis((index + np.stack(bends, -1)) @ linear.T + np.divide(shape, 2), -1, 0)


def mean_dice(a, b):
    return np.mean([2 * ((a == n) & (b == n)).sum() / ((a == n).sum() + (b == n).sum()) for n in range(1, 6)])


def labelled(folder, name, tree, **atlas):
    """The five structures by a job, and the seconds that it took to have the transform."""
    scan = {"path": "scan.tif", "voxel_size": "100 um"}
    job = write_job(folder / f"{name}.yaml", input=scan, atlas={"path": str(ATLAS), **atlas}, exports="nifti")
    began = time.process_time()
    plan = make_plan(load_job(job))
    run_plan(plan.making([plan.folder / "atlas/transform.npz"]), InlinePool(), Progress())
    taken = time.process_time() - began
    run_plan(make_plan(load_job(job)), InlinePool(), Progress())
    return five_of(fbdist.open_result(folder / name).maps["structures"][...], tree), taken


def main(names):
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    import ants

    template, labels = (tifffile.imread(ATLAS / f"{name}.tiff") for name in ("reference", "annotation"))
    tree, index = json.loads((ATLAS / "structures.json").read_text()), warp(labels.shape)
    five, images = five_of(labels, tree), contrasts(template, labels, tree)
    truth, shading = ndimage.map_coordinates(five, index, order=0), np.linspace(0.75, 1.25, SHAPE[2])
    for name in names or images:
        noise = np.random.default_rng(3).normal(0, 0.04, SHAPE)
        scan = (ndimage.map_coordinates(images[name], index, order=1) * shading + noise).astype(np.float32)
        with scratch() as folder, cores(1):
            tifffile.imwrite(folder / "scan.tif", scan)
            ours, our_time = labelled(folder, "ours", tree)
            fixed, moving, parts = (
                ants.from_numpy(each.T.astype(np.float32), spacing=(0.1,) * 3)
                for each in (scan, template, five)
            )
            began = time.process_time()
            files = ants.registration(fixed, moving, "SyN", outprefix=f"{folder}/", random_seed=1)[
                "fwdtransforms"
            ]
            their_time = time.process_time() - began
            theirs = ants.apply_transforms(fixed, parts, files, "nearestNeighbor").numpy().T
            ants.image_write(fixed, str(folder / "fixed.nii"))
            ants.image_write(moving, str(folder / "moving.nii"))
            given = {"path": files, "format": "ants", "moving": "atlas"}
            given |= {"image": "fixed.nii", "template": "moving.nii"}
            taken_over = labelled(folder, "given", tree, transform=given)[0]
        scores = mean_dice(ours, truth), mean_dice(theirs, truth)
        verdict = "met" if scores[0] > scores[1] - 0.02 else "MISSED"
        print(f"{name}: mean Dice {scores[0]:.3f}, ANTs {scores[1]:.3f} (within 0.02: {verdict})")
        report(f"{name}: speed over ANTs", their_time / our_time, 1, f"{our_time:.1f} s, {their_time:.1f} s")
        print(f"{name}: a job on ANTs' transform has its labels at Dice {mean_dice(taken_over, theirs):.3f}")


if __name__ == "__main__":
    main(sys.argv[1:])
