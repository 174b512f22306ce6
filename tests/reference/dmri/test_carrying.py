"""FODs, maps and regions on their way into the MRI, under transforms that are given."""

import csv

import nibabel
import numpy as np
import pytest
from support import fibres, texture, tool, write_job
from support.dmri import acc, affine_of, centred, load, run_for, save, world_points, write_dwi

import fbdist
from fbdist.methods.harmonics import basis

SHAPE = (16, 17, 18)
FIRST, SECOND = np.array([1, 2, 3]) / np.sqrt(14), np.array([0.8, -0.6, 0])
#: From the MRI's world to the scan's: turned, scaled and sheared.
MATRIX = affine_of(np.array([1.15, 0.9, 1.05]), (10, -20, 20)) @ (np.eye(4) + np.diag([0.1, 0, 0], 1))
#: A left-handed, oblique MRI around a scan of 48 voxels of 0.1 mm.
AFFINE = centred(
    affine_of(np.array([-0.5, 0.5, 0.5]), (0, 15, 5)), SHAPE, np.linalg.solve(MATRIX[:3, :3], [2.35] * 3)
)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Two bundles that meet, in a ball."""
    folder = tmp_path_factory.mktemp("carry")
    z, y, x = np.indices((48, 48, 48))
    scan = np.where(x < 24, fibres(x.shape, FIRST, wavelength=6), fibres(x.shape, SECOND, wavelength=6))
    ball = save(folder / "ball.nii", np.hypot(np.hypot(x - 24, y - 24), z - 24) < 20, affine_of(0.1))
    np.savetxt(folder / "matrix.txt", MATRIX)
    axis = np.linalg.solve(MATRIX[:3, :3], FIRST)
    dmri = write_dwi(folder, np.broadcast_to(axis / np.linalg.norm(axis), (*SHAPE, 3)), AFFINE)
    dmri |= {"transform": {"path": "matrix.txt", "format": "mrtrix"}, "lmax": 4}
    regions = {
        name: save(folder / f"{name}.nii", inside.T, affine_of(0.1))
        for name, inside in (("first", x < 18), ("second", x > 30))
    }
    sections = {"fod": {"cell": "4 vox"}, "mask": {"path": ball}, "orientation": {"rho": "2 vox"}}
    return write_job(folder, scan, "0.1 mm", dmri=dmri, regions=regions, exports=["nifti"], **sections)


def total(path):
    image = nibabel.load(path)
    return image.dataobj[..., 0].sum() * np.prod(image.header.get_zooms()[:3])


def given(job, folder, option):
    """The transform's file, and where it takes each MRI voxel."""
    points = world_points(nibabel.load(job.parent / "dwi.nii.gz"))
    if option == "-linear":
        return job.parent / "matrix.txt", nibabel.affines.apply_affine(MATRIX, points)
    points = nibabel.affines.apply_affine(MATRIX, points + 0.3 * np.sin(0.7 * points[..., [1, 2, 0]]))
    return save(folder / "warp.nii", points, AFFINE), points


def carried(job, path, carry):
    exports = run_for(
        job, "export_fod", "export_fod_in_mri", **{"dmri.carry": carry, "dmri.transform.path": path}
    )
    kept = total(exports / "fod_in_mri.nii.gz") / total(exports / "fod.nii.gz")
    print(f"{carry}: density kept {kept:.4f}")
    assert kept == pytest.approx(1, abs=0.02)
    return exports, load(exports / "fod_in_mri.nii.gz")


@pytest.mark.parametrize("option", ["-linear", "-warp"])
def test_interpolated_fods_match_mrtransform_and_keep_their_density(job, tmp_path, option):
    template, (path, _) = job.parent / "dwi.nii.gz", given(job, tmp_path, option)
    exports, ours = carried(job, path, "interpolate")
    arguments = [
        option,
        path,
        "-reorient_fod",
        "yes",
        "-modulate",
        "jac",
        "-interp",
        "linear",
        "-strides",
        template,
    ]
    onto = ["-template", template] if option == "-linear" else []
    tool("mrtransform", exports / "fod.nii.gz", tmp_path / "theirs.nii", *arguments, *onto)
    theirs = load(tmp_path / "theirs.nii")
    found = acc(ours[theirs[..., 0] > 0.1], theirs[theirs[..., 0] > 0.1])
    print(f"{option}: ACC mean {found.mean():.4f}, least {found.min():.4f}")
    assert len(found) > 150 and found.mean() > 0.98


@pytest.mark.parametrize("option", ["-linear", "-warp"])
def test_binned_directions_are_the_true_fibres_turned(job, tmp_path, option):
    path, points = given(job, tmp_path, option)
    jacobians = np.stack(np.gradient(points, axis=(0, 1, 2)), -1) @ np.linalg.inv(AFFINE[:3, :3])
    axes = np.linalg.inv(jacobians) @ FIRST
    true = basis(axes / np.linalg.norm(axes, axis=-1, keepdims=True), 8)
    ours = carried(job, path, "bin")[1]
    first = (ours[..., 0] > 0.1) & (points[..., 0] < 1.6)
    exports, others = carried(job, path, "interpolate")
    assert "dmri.carry" in " ".join(fbdist.open_result(exports.parent).summary["warnings"])
    print(f"ACC with the truth: {[acc(fods[first], true[first]).mean() for fods in (ours, others)]}")
    assert first.sum() > 30 and acc(ours[first], true[first]).min() > 0.98


def test_regions_tell_where_the_mri_is_right_and_where_it_is_wrong(job):
    exports = run_for(
        job,
        "comparison_summary",
        "export_fa",
        "export_fa_in_mri",
        "export_region_first_in_mri",
        **{"dmri.carry": "bin"},
    )
    rows = {row["region"]: row for row in csv.DictReader((exports.parent / "tables/dmri_regions.csv").open())}
    a, b = np.linalg.solve(MATRIX[:3, :3], np.c_[FIRST, SECOND]).T
    apart = np.degrees(np.arccos(abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b)))
    assert float(rows["first"]["median_peak_angle_deg"]) < 2
    assert float(rows["second"]["median_peak_angle_deg"]) == pytest.approx(apart, abs=2)
    assert [round(float(rows[name]["mean_missed_peaks"])) for name in ("first", "second")] == [0, 1]
    fa = load(exports / "fa.nii.gz")[:18]
    assert float(rows["first"]["median_scan_fa"]) == pytest.approx(np.median(fa[fa > 0]), abs=0.02)
    region = nibabel.load(exports / "region_first_in_mri.nii.gz")
    x = nibabel.affines.apply_affine(MATRIX, world_points(region))[region.get_fdata() > 0][:, 0]
    assert 1.65 < x.max() < 2


@pytest.mark.parametrize("carry", ["interpolate", "bin"])
def test_the_cut_does_not_show(job, carry):
    stages, settings = ("export_fod_in_mri", "export_fa_in_mri"), {"dmri.carry": carry}
    whole = run_for(job, *stages, **settings)
    cut = run_for(job, *stages, **settings, **{"output": "cut", "execution.block": 28})
    for name in ("fod_in_mri.nii.gz", "fa_in_mri.nii.gz"):
        assert (whole / name).read_bytes() == (cut / name).read_bytes()


def test_a_scan_smaller_than_one_mri_voxel_lands_in_it_whole(tmp_path):
    mri = save(tmp_path / "b0.nii", texture((5, 5, 5)), affine_of(1.0, shift=(-2, -1, -3)))
    job = write_job(tmp_path, fibres((40, 40, 40), FIRST), dmri={"path": mri, "registration": "none"})
    density = load(run_for(job, "export_fod_in_mri") / "fod_in_mri.nii.gz")[..., 0] * np.sqrt(4 * np.pi)
    assert np.argwhere(density).tolist() == [[2, 1, 3]]
    assert density.sum() == pytest.approx(0.04**3, rel=1e-3)


@pytest.mark.parametrize("registration", ["syn", "deformable"])
def test_a_section_is_registered_in_its_plane_and_compared_with_projected_peaks(tmp_path, registration):
    from scipy import ndimage

    # In the MRI's slice y = 2, fibres run at 20° from x toward z, and leave the plane by 40°.
    i, k = np.indices((32, 30))
    anatomy = (np.hypot((i - 16) / 13, (k - 15) / (9 + i / 8)) < 1) * (0.4 + texture((32, 30), 3, 2) / 400)
    turn, out = np.radians([20, 40])
    axis = [np.cos(turn) * np.cos(out), np.sin(out), np.sin(turn) * np.cos(out)]
    b0 = np.repeat(anatomy[:, None], 4, 1)
    affine = affine_of(0.2, (5, 0, 0), (9, 9, 9))
    dmri = write_dwi(tmp_path, np.broadcast_to(affine[:3, :3] @ axis / 0.2, (*b0.shape, 3)), affine, b0=b0)
    # The section is that slice, turned by a further 110° and ten times as fine.
    y, x = (np.indices((340, 340)) - 170) / 10
    cosine, sine = np.cos(np.radians(110)), np.sin(np.radians(110))
    tissue = ndimage.map_coordinates(
        anatomy, [16 + cosine * x + sine * y, 15 - sine * x + cosine * y], order=1
    )
    stripes = np.sin(15 * (np.sin(np.radians(130)) * x - np.cos(np.radians(130)) * y))
    scan = np.float32(100 * tissue * (1 + 0.5 * stripes))[None]
    dmri |= {"plane": {"axis": "y", "slice": 2}, "registration": registration, "lmax": 4}
    out = run_for(write_job(tmp_path, scan, "20 um", dmri=dmri), "comparison_summary", "dmri_overlay").parent
    (row,), (quality,) = (
        csv.DictReader((out / f"tables/dmri_{n}.csv").open()) for n in ("regions", "registration")
    )
    assert float(quality["dice"]) > 0.95 and int(row["voxels"]) > 300
    assert float(row["median_peak_angle_deg"]) < 4
    assert float(row["median_mri_through_plane_deg"]) == pytest.approx(40, abs=2)
