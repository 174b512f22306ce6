"""Other tools' registrations, against MRtrix3's reading of the same files where it has one."""

import nibabel
import numpy as np
import pytest
from scipy.io import savemat
from support import tool
from support.dmri import affine_of, save, world_points

from fbdist.files.location import Location
from fbdist.formats.mri import MriImage
from fbdist.geometry.transform import applied, centres, stored_to_world
from fbdist.job.dmri import GivenTransform
from fbdist.reference.dmri.placement import Placement

MATRIX = affine_of(np.array([1.1, 0.9, 1.0]), (10, 20, -5), (1, -2, 0.5))
PARAMETERS, CENTRE = [*MATRIX[:3, :3].ravel(), *MATRIX[:3, 3]], [3.0, -1.0, 2.0]


@pytest.fixture(params=[1, -1], ids=["right-handed MRI", "left-handed MRI"])
def images(request, tmp_path):
    mri = affine_of(np.array([0.8 * request.param, 1, 1.2]), (0, 10, 20), (-3 * request.param, -4, -5))
    scan = affine_of(np.array([-0.5 * request.param, 0.5, 0.7]), (5, 0, 0), (4 * request.param, -6, -4))
    return save(tmp_path / "mri.nii", np.zeros((9, 10, 11)), mri), save(
        tmp_path / "scan.nii", np.zeros((20, 22, 14)), scan
    )


def targets(images, files, format, moving="scan"):
    """Where we take each MRI voxel (i, j, k), in the scan's world."""
    mri, scan = (MriImage(Location.parse(path)).grid for path in images)
    given = GivenTransform(path=list(map(str, files)), format=format, moving=moving)
    transform = Placement(mri, scan, given, None, scan).transform()
    moved = transform.to_scan(centres(mri))
    assert np.abs(transform.to_reference(moved) - centres(mri))[2:-2, 2:-2, 2:-2].max() < 20
    return applied(stored_to_world(scan), moved).transpose(2, 1, 0, 3)


def itk_files(folder):
    text = "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
    text += f"Parameters: {' '.join(map(str, PARAMETERS))}\nFixedParameters: {' '.join(map(str, CENTRE))}\n"
    (folder / "itk.txt").write_text(text)
    entries = {"AffineTransform_float_3_3": np.c_[PARAMETERS], "fixed": np.c_[CENTRE]}
    savemat(folder / "0GenericAffine.mat", entries, format="4")
    tool("transformconvert", folder / "itk.txt", "itk_import", folder / "theirs.txt")
    return np.loadtxt(folder / "theirs.txt")


def test_itk_matrices_mean_what_mrtrix_takes_them_to(images, tmp_path):
    matrix, points = itk_files(tmp_path), world_points(nibabel.load(images[0]))
    for name in ("itk.txt", "0GenericAffine.mat"):
        assert np.allclose(targets(images, [tmp_path / name], "itk"), applied(matrix, points), atol=1e-4)
    backwards = targets(images, [tmp_path / "itk.txt"], "itk", "mri")
    assert np.allclose(applied(matrix, backwards), points, atol=1e-4)


def test_an_ants_warp_acts_before_its_matrix(images, tmp_path):
    matrix, mri = itk_files(tmp_path), nibabel.load(images[0])
    shifts = 0.4 * np.sin(world_points(mri)[..., ::-1] / 3)
    warp = save(tmp_path / "1Warp.nii.gz", (shifts * [-1, -1, 1])[:, :, :, None], mri.affine)
    found = targets(images, [warp, tmp_path / "0GenericAffine.mat"], "itk")
    assert np.allclose(found, applied(matrix, world_points(mri) + shifts), atol=1e-3)


def test_fsl_matrices_and_warps_mean_what_mrtrix_takes_the_matrix_to(images, tmp_path):
    np.savetxt(tmp_path / "flirt.mat", MATRIX)
    tool(
        "transformconvert",
        tmp_path / "flirt.mat",
        images[1],
        images[0],
        "flirt_import",
        tmp_path / "theirs.txt",
    )
    mri = nibabel.load(images[0])
    expected = applied(np.loadtxt(tmp_path / "theirs.txt"), world_points(mri))
    assert np.allclose(targets(images, [tmp_path / "flirt.mat"], "fsl"), expected, atol=1e-3)
    points = np.moveaxis(np.indices(mri.shape), 0, -1) * np.array(mri.header.get_zooms())
    points = points[::-1] if np.linalg.det(mri.affine) > 0 else points
    warp = save(tmp_path / "warp.nii", applied(np.linalg.inv(MATRIX), points) - points, mri.affine)
    assert np.allclose(targets(images, [warp], "fsl"), expected, atol=1e-3)


def test_a_warp_that_moved_the_mri_is_inverted(images, tmp_path):
    def to_mri(points):
        return 1.1 * points + 0.3 * np.sin(points[..., ::-1] / 3)

    scan = nibabel.load(images[1])
    found = targets(
        images, [save(tmp_path / "warp.nii", to_mri(world_points(scan)), scan.affine)], "mrtrix", "mri"
    )
    index = applied(np.linalg.inv(scan.affine), found)
    inside = ((index > 0) & (index < np.array(scan.shape) - 1)).all(-1)
    assert inside.sum() > 10
    assert np.abs(to_mri(found) - world_points(nibabel.load(images[0])))[inside].max() < 0.03
