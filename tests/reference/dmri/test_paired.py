"""The job in jobs/, on the paired phantom."""

import csv
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy import ndimage
from support import angles, cli, tool
from support.dmri import load, misplacement, restored, run_paired

JOB = Path(__file__).parents[3] / "jobs/dmri.yaml"


@pytest.fixture(scope="module")
def paired(tmp_path_factory):
    """The MRI is stored with its axes swapped and one flipped, so its affine is left-handed."""
    folder = tmp_path_factory.mktemp("paired")
    scan = folder / "paired.ome.zarr"
    assert cli("phantom", "paired", scan).status == 0
    mri = restored(scan / "mri", folder / "mri", [[2, 1], [0, -1], [1, 1]])
    result = run_paired(JOB, scan, mri, folder / "out", pyramids=False)
    return result, mri, folder / "out"


def test_registration_is_within_half_an_mri_voxel(paired):
    result, mri, out = paired
    error = misplacement(mri, out / "exports")
    assert error[load(out / "exports/dmri_b0.nii.gz") > 400].mean() < 0.5
    assert np.percentile(error[load(mri / "true_axis.nii.gz").any(-1)], 90) < 0.5
    assert not result.summary["warnings"]


@pytest.mark.parametrize("name", ["fod_in_mri", "dmri_fod"])
def test_mrtrix_finds_the_true_fibres_in_both_fods(paired, tmp_path, name):
    _, mri, out = paired
    truth, fod = load(mri / "true_axis.nii.gz"), nibabel.load(out / f"exports/{name}.nii.gz")
    assert np.allclose(fod.affine, nibabel.load(mri / "dwi.nii.gz").affine, atol=1e-5)
    fibre = np.linalg.norm(truth, axis=-1) > 0.5
    nibabel.save(nibabel.Nifti1Image(fibre.astype(np.uint8), fod.affine), tmp_path / "mask.nii")
    tool("sh2peaks", "-num", 1, "-mask", tmp_path / "mask.nii", fod.get_filename(), tmp_path / "peaks.nii")
    assert np.nanmedian(angles(load(tmp_path / "peaks.nii")[fibre], truth[fibre])) < 5


def test_the_tables_and_maps_say_that_the_two_agree(paired):
    result, _, out = paired
    (row,) = csv.DictReader((out / "tables/dmri_regions.csv").open())
    voxels = list(csv.DictReader((out / "tables/dmri_voxels.csv").open()))
    assert float(row["median_peak_angle_deg"]) < 5 and float(row["track_dice"]) > 0.8
    assert int(row["voxels"]) == len(voxels) == result.maps["comparison_mask"][...].sum() > 500
    i, j, k = (int(voxels[100][axis]) for axis in "ijk")
    angle = load(out / "exports/comparison_angle.nii.gz")[i, j, k]
    assert angle == pytest.approx(float(voxels[100]["peak_angle_deg"]), rel=1e-4)
    assert all((out / f"figures/dmri_{name}.png").stat().st_size for name in ("registration", "comparison"))


def test_fibre_density_is_kept_through_the_warp(paired):
    images = [nibabel.load(paired[2] / f"exports/{name}.nii.gz") for name in ("fod", "fod_in_mri")]
    before, after = (i.dataobj[..., 0].sum() * np.prod(i.header.get_zooms()[:3]) for i in images)
    assert after == pytest.approx(before, rel=0.02)


def test_both_sets_of_streamlines_lie_in_the_mris_bundles(paired):
    _, mri, out = paired
    truth = nibabel.load(mri / "true_axis.nii.gz")
    bundles = ndimage.binary_dilation(truth.get_fdata().any(-1))
    for name in ("streamlines_in_mri", "streamlines_dmri"):
        points = nibabel.streamlines.load(out / f"exports/{name}.tck").streamlines.get_data()
        index = np.rint(nibabel.affines.apply_affine(np.linalg.inv(truth.affine), points)).astype(int)
        assert len(points) > 10_000 and bundles[tuple(index.T)].mean() > 0.95
