"""What the diffusion MRI tests and benchmark share."""

import pickle
from dataclasses import replace

import nibabel
import numpy as np
import yaml
from scipy.spatial.transform import Rotation

import fbdist
from fbdist.engine.runner import run_plan
from fbdist.job.load import load_job
from fbdist.methods.harmonics import hemisphere
from fbdist.pipeline import make_plan
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress


def load(path):
    return np.asarray(nibabel.load(path).dataobj, np.float64)


def save(path, values, affine):
    image = nibabel.Nifti1Image(np.asarray(values, np.float32), affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path)
    return str(path)


def affine_of(voxel_mm, degrees=(0, 0, 0), shift=(0, 0, 0)):
    affine = np.eye(4)
    affine[:3] = np.c_[Rotation.from_rotvec(degrees, degrees=True).as_matrix() * voxel_mm, shift]
    return affine


def centred(affine, shape, point):
    """The affine, shifted so that the middle of the image lies at a point."""
    affine = affine.copy()
    affine[:3, 3] = point - affine[:3, :3] @ (np.array(shape) - 1) / 2
    return affine


def world_points(image):
    return nibabel.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1))


class _Shipping(InlinePool):
    """Runs a pickled copy of each stage, as a worker does."""

    def run(self, work, *rest):
        super().run(pickle.loads(pickle.dumps(work)), *rest)


def run_for(job, *names, **overrides):
    """Run the named stages of a job and those that they need, and return the exports' folder."""
    loaded = load_job(job, overrides)
    plan = make_plan(loaded)
    records, wanted = plan.records(), set(names)
    for stage in reversed(plan.stages):
        if stage.name in wanted:
            wanted |= records[stage.name].needs.keys()
    plan = replace(plan, stages=tuple(stage for stage in plan.stages if stage.name in wanted))
    assert wanted == {stage.name for stage in plan.stages}
    run_plan(plan, _Shipping(), Progress())
    return job.parent / loaded.job.output.name / "exports"


def write_dwi(folder, axes_world, affine, shells=(2000,), b0=1.0):
    """Noise-free single fibres along axes (i, j, k, 3), with an MRtrix3 table. Returns the job's keys."""
    b = np.concatenate([[0], np.repeat(shells, 30)])
    directions = np.concatenate([np.zeros((1, 3)), *[hemisphere(30)] * len(shells)])
    signal = np.asarray(b0)[..., None] * np.exp(-b * (1e-4 + 6e-4 * (axes_world @ directions.T) ** 2))
    np.savetxt(folder / "dwi.b", np.c_[directions, b], header="x y z b")
    return {"path": save(folder / "dwi.nii.gz", signal, affine), "gradients": str(folder / "dwi.b")}


def restored(source, target, orientation, keep_world=True):
    """A copy of a paired phantom's MRI with its voxel axes swapped and flipped.

    Without `keep_world` the affine is left as it was, like that of a scanner that labels axes wrongly.
    """
    target.mkdir()
    orientation = np.array(orientation)
    change = np.zeros((3, 3))
    change[orientation[:, 0], range(3)] = orientation[:, 1]
    for name in ("dwi", "true_warp", "true_axis"):
        before = nibabel.load(source / f"{name}.nii.gz")
        image = before.as_reoriented(orientation)
        values, affine = image.get_fdata(), image.affine if keep_world else before.affine
        values = values @ change.T if name == "true_axis" and not keep_world else values
        save(target / f"{name}.nii.gz", values, affine)
    vectors = change @ (np.loadtxt(source / "dwi.bvec") * [[-1], [1], [1]])
    vectors[0] *= -1 if np.linalg.det(affine) > 0 else 1
    np.savetxt(target / "dwi.bvec", vectors.T)
    (target / "dwi.bval").write_bytes((source / "dwi.bval").read_bytes())
    return target


def run_paired(job, scan, mri, output, **overrides):
    """The job in jobs/ on a paired phantom."""
    files = {"path": "dwi.nii.gz", "bvals": "dwi.bval", "bvecs": "dwi.bvec"}
    overrides |= {"input.path": scan} | {f"dmri.{key}": mri / name for key, name in files.items()}
    return fbdist.run(job, output=output, workers=0, overrides=overrides)


def misplacement(mri, exports):
    """How far each voxel is from where the phantom's truth has it, in MRI voxels."""
    truth = nibabel.load(mri / "true_warp.nii.gz")
    scan_to_mri = np.linalg.inv(np.loadtxt(exports / "mri_to_scan.txt")[:3, :3])
    miss = (load(exports / "mri_to_scan.nii.gz") - truth.get_fdata()) @ scan_to_mri.T
    return np.linalg.norm(miss, axis=-1) / truth.header.get_zooms()[0]


def acc(a, b):
    a, b = a[..., 1:], b[..., 1:]
    return (a * b).sum(-1) / np.linalg.norm(a, axis=-1) / np.linalg.norm(b, axis=-1)


def real_pair_job(folder, pair, registration):
    dmri = {"path": str(pair / "dti_b0.nii.gz"), "registration": registration}
    job = {"input": {"path": str(pair / "xray_150um.nii.gz")}, "output": registration, "dmri": dmri}
    path = folder / f"{registration}.yaml"
    path.write_text(yaml.safe_dump(job | {"exports": ["nifti"]}))
    return path


def brain_dice(pair, exports):
    """Of masks cut at fixed levels, with the scan's moved by SciPy: none of it is the product's measure."""
    from scipy import ndimage

    mri, scan = (nibabel.load(pair / name) for name in ("dti_b0.nii.gz", "xray_150um.nii.gz"))
    points = nibabel.affines.apply_affine(np.loadtxt(exports / "mri_to_scan.txt"), world_points(mri))
    if (exports / "mri_to_scan.nii.gz").exists():
        points = load(exports / "mri_to_scan.nii.gz")
    # The scan's header states no place, so MRtrix3 centres it.
    index = np.moveaxis(points / scan.header.get_zooms()[:3] + (np.array(scan.shape[:3]) - 1) / 2, -1, 0)
    moved = ndimage.map_coordinates(scan.get_fdata()[..., 0], index, order=1)
    a, b = (ndimage.binary_fill_holes(mask) for mask in (mri.get_fdata() > 0.7, moved > 33))
    return 2 * (a & b).sum() / (a.sum() + b.sum())
