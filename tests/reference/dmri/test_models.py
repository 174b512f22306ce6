"""Diffusion models, against MRtrix3 and DIPY on the real data that DIPY ships."""

import warnings

import nibabel
import numpy as np
import pytest
from dipy.data import get_fnames
from support import angles, texture, tool, write_job
from support.dmri import acc, affine_of, load, run_for, save, write_dwi

from fbdist.files.location import Location
from fbdist.storage.series import Series

DWI, BVALS, BVECS = map(str, get_fnames(name="small_64D"))
TENSOR = ("export_dmri_fa", "export_dmri_axis")


def job_for(folder, **dmri):
    return write_job(folder, texture((8, 8, 8)), "3 mm", dmri=dmri, exports=["nifti"])


@pytest.fixture(scope="module")
def theirs(tmp_path_factory):
    """MRtrix3's tensors and FODs of small_64D, whose affine is oblique."""
    folder = tmp_path_factory.mktemp("mrtrix")
    np.savetxt(folder / "bvecs", np.nan_to_num(np.loadtxt(BVECS)).T)
    np.savetxt(folder / "bvals", np.loadtxt(BVALS)[None])
    dwi, table = folder / "dwi.mif", ("-fslgrad", folder / "bvecs", folder / "bvals")
    tool("mrconvert", DWI, dwi, *table, "-export_grad_mrtrix", folder / "dwi.b")
    tool("dwi2tensor", dwi, folder / "tensor.nii")
    tool("tensor2metric", folder / "tensor.nii", "-fa", folder / "fa.nii", "-vector", folder / "axis.nii")
    (folder / "response").write_text("350 -110 25 -4 0.5\n")
    tool("dwi2fod", "csd", dwi, folder / "response", folder / "fod.nii")
    tool("sh2peaks", folder / "fod.nii", folder / "peaks.nii")
    return folder


def assert_same_tensors(exports, theirs, turned=lambda values: values):
    fa, axis = (turned(load(theirs / f"{name}.nii")) for name in ("fa", "axis"))
    difference = np.abs(load(exports / "dmri_fa.nii.gz") - fa)
    error = angles(load(exports / "dmri_axis.nii.gz"), axis)[fa > 0.3]
    print(f"FA: {np.percentile(difference, [50, 95])}, axis: {np.percentile(error, [50, 95])}")
    assert np.median(difference) < 0.01 and np.percentile(difference, 95) < 0.03
    assert np.median(error) < 1 and np.percentile(error, 95) < 4


def test_tensors_and_fods_agree_with_mrtrix_in_world_coordinates(theirs, tmp_path):
    # These b-vectors are in columns, with NaN for the b0.
    exports = run_for(job_for(tmp_path, path=DWI, bvals=BVALS, bvecs=BVECS), *TENSOR, "export_dmri_fod")
    assert np.allclose(nibabel.load(exports / "dmri_fa.nii.gz").affine, nibabel.load(DWI).affine, atol=1e-4)
    assert_same_tensors(exports, theirs)
    white = load(theirs / "fa.nii") > 0.4
    assert np.median(acc(load(exports / "dmri_fod.nii.gz"), load(theirs / "fod.nii"))[white]) > 0.85


@pytest.mark.parametrize("table", ["fsl", "mrtrix"])
def test_an_image_of_the_other_handedness_gives_the_same_axes(theirs, tmp_path, table):
    flipped = nibabel.load(DWI).slicer[::-1]
    # FSL's b-vectors are the same for both.
    files = {"bvals": "bvals", "bvecs": "bvecs"} if table == "fsl" else {"gradients": "dwi.b"}
    path = save(tmp_path / "dwi.nii", 1e-9 * flipped.get_fdata(), flipped.affine)
    job = job_for(tmp_path, path=path, **{key: str(theirs / name) for key, name in files.items()})
    assert_same_tensors(run_for(job, *TENSOR), theirs, lambda values: values[::-1])


@pytest.mark.parametrize(
    "basis, order", [("mrtrix", None), ("fsl", np.triu_indices(3)), ("dipy", np.tril_indices(3))]
)
def test_ready_tensors_are_read_in_each_order(theirs, tmp_path, basis, order):
    image = nibabel.load(theirs / "tensor.nii")
    given = {"path": str(theirs / "tensor.nii"), "basis": basis}
    if order:
        axes = image.affine[:3, :3] / image.header.get_zooms()[:3]
        assert np.linalg.det(axes) < 0
        tensors = axes.T @ image.get_fdata()[..., [[0, 3, 4], [3, 1, 5], [4, 5, 2]]] @ axes
        given |= {"path": save(tmp_path / "tensor.nii", tensors[(..., *order)], image.affine), "frame": "fsl"}
    assert_same_tensors(run_for(job_for(tmp_path, tensor=given), *TENSOR), theirs)


@pytest.mark.parametrize("basis", ["mrtrix", "dipy", "descoteaux07"])
def test_ready_fods_are_read_in_each_basis(theirs, tmp_path, basis):
    from dipy.data import default_sphere
    from dipy.reconst.shm import sf_to_sh, sh_to_sf

    image = nibabel.load(theirs / "fod.nii")
    values = image.get_fdata()
    if basis != "mrtrix":
        on_sphere = sh_to_sf(values, default_sphere, sh_order_max=8, basis_type="tournier07", legacy=False)
        with warnings.catch_warnings(action="ignore"):
            values = sf_to_sh(on_sphere, default_sphere, sh_order_max=8, legacy=basis == "dipy")
    given = {"path": save(tmp_path / "fod.nii", values, image.affine), "basis": basis, "frame": "world"}
    exports = run_for(job_for(tmp_path, fod=given), "export_dmri_fod")
    assert np.allclose(load(exports / "dmri_fod.nii.gz"), image.get_fdata(), atol=2e-3)


def test_ready_peaks_are_kept_as_they_are(theirs, tmp_path):
    job = job_for(tmp_path, peaks={"path": str(theirs / "peaks.nii"), "basis": "mrtrix"})
    ours = load(run_for(job, "export_dmri_peaks") / "dmri_peaks.nii.gz")
    assert np.allclose(ours[..., :3], np.nan_to_num(load(theirs / "peaks.nii"))[..., :3], atol=1e-3)


def test_two_shells_give_microscopic_fa_unasked(tmp_path):
    dwi = write_dwi(tmp_path, np.broadcast_to([0.6, 0, 0.8], (5, 5, 5, 3)), affine_of(4.0), (1500, 4000))
    found = load(run_for(job_for(tmp_path, **dwi), "export_dmri_micro_fa") / "dmri_micro_fa.nii.gz")
    assert np.allclose(found, 6 / np.sqrt(7**2 + 2), atol=0.02)


def test_denoising_and_gibbs_removal_in_blocks_equal_dipy_on_the_whole(tmp_path):
    from dipy.denoise.gibbs import gibbs_removal
    from dipy.denoise.localpca import mppca

    shape = (41, 8, 1)
    dwi = write_dwi(tmp_path, np.broadcast_to([0.6, 0, 0.8], (*shape, 3)), affine_of(4.0))
    clean = load(dwi["path"])
    noisy = np.float32(clean + np.random.default_rng(0).normal(0, 0.03, clean.shape))
    save(dwi["path"], noisy, affine_of(4.0))
    out = run_for(
        job_for(tmp_path, **dwi, registration="none", denoise=True, gibbs=True), "dmri_gibbs"
    ).parent
    ours = Series(Location.parse(out / "dmri/unrung.zarr"), None, 31)
    found = np.stack([ours.volume(n).T for n in range(31)], -1)
    assert np.allclose(found, gibbs_removal(mppca(noisy, suppress_warning=True).astype(float)), atol=5e-3)
    assert np.std(found - clean) < 0.015
