"""Sections against the MRI: in their plane, beside chance, model by model."""

import csv

import nibabel
import numpy as np
import pytest
import tifffile
from dipy.data import get_fnames
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import angles, cli, run_job, sample, write_job
from support.analysis import along
from support.dmri import affine_of, run_for, save, write_dwi

import fbdist
from fbdist.methods.dmri.agreement import better_convention, chance_levels


def table(folder, name):
    return list(csv.DictReader((folder / f"out/tables/{name}.csv").read_text().splitlines()))


def run_psoct_and_dti(folder, **changes):
    data = sample("psoct-and-dti")
    stated = {"unit": "radians", "doubled": True, "mirrored": True, "offset": 22} | changes
    dmri = {
        "peaks": {"path": str(data / "dtifit_V1_in_DTI.nii.gz"), "basis": "fsl"},
        "fa": str(data / "volume_in_DTI.nii.gz"),
        "registration": "none",
    }
    given = {"fields": [{"angle": str(data / "slice*.nii.gz"), "no_data": 0, "angles": stated}]}
    job = write_job(folder, None, None, input=given, orientation={"method": "field"}, dmri=dmri)
    return fbdist.run(job, workers=0).summary["warnings"]


def test_real_psoct_agrees_with_dti_as_numpy_finds(tmp_path):
    warnings = run_psoct_and_dti(tmp_path)
    (row,) = (row for row in table(tmp_path, "dmri_agreement") if row["fa_above"] == "0.3")
    assert float(row["median_peak_angle_deg"]) == pytest.approx(6.9, abs=1)
    assert float(row["chance_deg"]) == pytest.approx(45, abs=0.5)
    assert not [warning for warning in warnings if "better" in warning or "report" in warning]
    assert not [key for key in table(tmp_path, "dmri_regions")[0] if "odi" in key or "correlation" in key]


@pytest.mark.parametrize("wrong", [{"mirrored": False}, {"offset": 0}, {"mirrored": False, "offset": -22}])
def test_a_wrong_convention_is_answered_with_the_right_one(tmp_path, wrong):
    (warning,) = (warning for warning in run_psoct_and_dti(tmp_path, **wrong) if "better" in warning)
    print(warning)
    assert "input.fields.0.angles" in warning
    assert float(warning.split("`mirrored: true, offset: ")[1].split("`")[0]) == pytest.approx(22, abs=5)


def test_chance_is_that_of_geometry_and_noise_is_not_taken_for_a_convention():
    random = np.random.default_rng(0)
    ours, theirs = (Rotation.random(1500, random).apply([1, 0, 0]) for _ in range(2))
    assert chance_levels(ours, theirs[:, None], False) == pytest.approx((60, 60), abs=1)
    assert better_convention(ours[:200] * (1, 1, -1), ours[:200, None], False)[:2] == (False, 180)
    for _ in range(10):
        turns = random.uniform(0, np.pi, 25) + random.normal(0, 0.2, (2, 25))
        ours, theirs = np.stack([np.cos(turns), np.sin(turns), 0 * turns], -1)
        assert better_convention(ours, theirs[:, None], True) is None


def test_several_models_are_compared_and_tracked_in_one_job(tmp_path):
    axis, affine = np.array([0.8, 0.6, 0]), affine_of(0.04, shift=(0.015, 0.015, 0.015))
    dmri = write_dwi(tmp_path, along(axis, (5, 5, 4)), affine)
    turned = np.broadcast_to(Rotation.from_euler("z", 12, degrees=True).apply(axis), (5, 5, 4, 3))
    ready = {"peaks": {"path": save(tmp_path / "peaks.nii", turned, affine), "basis": "mrtrix"}}
    dmri |= {"registration": "none", "model": "tensor", "tracking": {}}
    dmri["models"] = {"csd4": {"fit": "csd", "lmax": 4}, "other": ready}
    np.save(tmp_path / "vectors.npy", np.broadcast_to(axis, (16, 20, 20, 3)))
    given = {"fields": [{"vectors": "vectors.npy"}]}
    result = run_job(
        tmp_path,
        None,
        voxel_size="10 um",
        input=given,
        orientation={"method": "field"},
        dmri=dmri,
        exports=["tck"],
    )
    found = {
        row["model"]: float(row["median_peak_angle_deg"])
        for row in table(tmp_path, "dmri_agreement")
        if row["fa_above"] == "0.3"
    }
    assert found == pytest.approx({"tensor": 0, "csd4": 0, "other": 12}, abs=1)
    assert "comparison_mri_odi_csd4" in result.maps
    assert not {"comparison_mri_odi", "comparison_acc", "comparison_acc_other"} & result.maps.keys()
    for suffix, truth in (("", axis), ("_other", turned[0, 0, 0])):
        lines = nibabel.streamlines.load(tmp_path / f"out/exports/streamlines_dmri{suffix}.tck").streamlines
        assert len(lines) > 20 and max(angles(line[-1] - line[0], truth) for line in lines) < 1


@pytest.mark.parametrize(
    ("data", "model", "warns"),
    [("small_101D", "csd", True), ("small_101D", "tensor", False), ("small_64D", "csd", False)],
)
def test_deconvolving_data_without_shells_is_warned_of(tmp_path, data, model, warns):
    dmri = dict(zip(("path", "bvals", "bvecs"), map(str, get_fnames(name=data)), strict=True))
    job = write_job(tmp_path, np.zeros((12, 12, 12), "u1"), "1.5 mm", dmri=dmri | {"model": model})
    outcome = cli("plan", job)
    assert outcome.status == 0 and ("do not lie on shells" in outcome.out + outcome.err) == warns


def test_a_sections_plane_is_found_in_a_real_brain(tmp_path):
    """The section is cut from the MRI by SciPy, and given another contrast and noise."""
    path = sample("mouse-mri-pair") / "dti_b0.nii.gz"
    mri = nibabel.load(path)
    turn = Rotation.from_euler("xyz", (9, -6, 115), degrees=True).as_matrix()
    y, x = (np.indices((150, 150)) - 75) / 2
    index = np.tensordot(turn[:, :2], [x, y], 1) + np.array([33, 23, 70])[:, None, None]
    values = ndimage.map_coordinates(mri.get_fdata(), index, order=1)
    section = np.where(values > 0.6, 3.2 - values, 0) + np.random.default_rng(0).normal(0, 0.05, x.shape)
    tifffile.imwrite(tmp_path / "section.tif", np.array([section] * 3, "f4"), photometric="minisblack")
    dmri = {"path": str(path), "plane": "search", "registration": "rigid"}
    job = write_job(tmp_path, "section.tif", {"z": "10 um", "y": "75 um", "x": "75 um"}, dmri=dmri)
    exports = run_for(job, "export_transform", "dmri_overlay")
    scan_mm = np.stack([(x + 37.5) * 0.15, (y + 37.5) * 0.15, 0 * x + 0.01], -1)[values > 0.6]
    found = nibabel.affines.apply_affine(
        np.linalg.inv(np.loadtxt(exports / "mri_to_scan.txt") @ mri.affine), scan_mm
    )
    miss = np.linalg.norm(found - index[:, values > 0.6].T, axis=1)
    print(f"mean miss {miss.mean():.2f} MRI voxels")
    assert miss.mean() < 1 and float(table(tmp_path, "dmri_registration")[0]["dice"]) > 0.9
