"""Transforms that ANTs itself writes, against where ANTs itself takes points."""

import ants
import nibabel
import numpy as np
import pytest
from support.dmri import affine_of

from fbdist.files.location import Location
from fbdist.formats.mri import MriImage
from fbdist.geometry.transform import centres
from fbdist.job.dmri import GivenTransform
from fbdist.reference.dmri.placement import Placement
from fbdist.reference.registration.worlds import into_itk

SFORM = affine_of(np.array([0.8, 1, 1.2]), (0, 10, 20), (-3, -4, -5))
QFORM = affine_of(np.array([0.8, 1, 1.2]), (5, 0, 10), (-1, -6, -4))
SHAPE = 9, 10, 11


def save(path, sform_code, qform_code, values=None, intent=0):
    image = nibabel.Nifti1Image(np.zeros(SHAPE, "f4") if values is None else values, None)
    image.set_qform(QFORM, qform_code)
    image.set_sform(SFORM, sform_code)
    image.header.set_intent(intent)
    image.to_filename(path)
    return path


def ours(fixed, moving, files):
    """The voxel of the moving image that each voxel of the fixed one is taken to."""
    mri, scan = (MriImage(Location.parse(path)) for path in (fixed, moving))
    given = GivenTransform(path=list(map(str, files)), format="itk")
    placement = Placement(
        mri.grid, scan.grid, given, None, scan.grid, into_files=(into_itk(scan), into_itk(mri))
    )
    return scan.grid.index_xyz(placement.transform().to_scan(centres(mri.grid))).transpose(2, 1, 0, 3)


def theirs(fixed, moving, files):
    """The same, from ANTs' resampling of images of the voxel indices. NaN near the edge."""
    fixed, moving = ants.image_read(str(fixed)), ants.image_read(str(moving))
    ramps = (moving.new_image_like(ramp.astype("f4")) for ramp in np.indices(SHAPE))
    found = np.stack(
        [
            ants.apply_transforms(fixed, r, list(map(str, files)), whichtoinvert=[False] * len(files)).numpy()
            for r in ramps
        ],
        -1,
    )
    return np.where(((found > 0.01) & (found < np.array(SHAPE) - 1.01)).all(-1, keepdims=True), found, np.nan)


def agree(*arguments):
    errors = np.abs(ours(*arguments) - theirs(*arguments))
    return np.isfinite(errors).sum() > 90 and np.nanmax(errors) < 1e-3


@pytest.fixture
def matrix(tmp_path):
    turn = affine_of(np.array([1.1, 0.9, 1.0]), (3, -4, 5), (0, 0, 0))[:3, :3]
    transform = ants.create_ants_transform(matrix=turn, translation=(0.5, -1, 0.3), center=(1, 2, 0))
    ants.write_transform(transform, str(tmp_path / "0GenericAffine.mat"))
    return tmp_path / "0GenericAffine.mat"


@pytest.mark.parametrize("codes", [(2, 1), (1, 1), (2, 0), (0, 1), (4, 2), (0, 0)])
def test_images_lie_where_itk_puts_them(codes, matrix, tmp_path):
    one, other = save(tmp_path / "one.nii", *codes), save(tmp_path / "other.nii", 1, 0)
    assert agree(one, other, [matrix]) and agree(other, one, [matrix])


def test_a_warp_that_ants_writes_for_an_image_whose_forms_differ(matrix, tmp_path):
    fixed, moving = save(tmp_path / "fixed.nii", 2, 1), save(tmp_path / "moving.nii", 2, 1)
    like, shifts = ants.image_read(str(fixed)), np.moveaxis(0.4 * np.sin(np.indices(SHAPE)[::-1] / 3), 0, -1)
    warp = ants.from_numpy(
        shifts.astype("f4"), like.origin, like.spacing, like.direction, has_components=True
    )
    ants.image_write(warp, str(tmp_path / "1Warp.nii.gz"))
    assert agree(fixed, moving, [tmp_path / "1Warp.nii.gz", matrix])


@pytest.mark.parametrize("intent", [1006, 1007])
def test_a_warp_of_displacements_is_in_ras(intent, tmp_path):
    image, shifts = (
        save(tmp_path / "a.nii", 2, 1),
        np.moveaxis(0.4 * np.sin(np.indices(SHAPE)[::-1] / 3), 0, -1),
    )
    assert agree(
        image, image, [save(tmp_path / "warp.nii", 2, 1, shifts[:, :, :, None].astype("f4"), intent)]
    )
