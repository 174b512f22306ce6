"""Where MRtrix3 and ITK see the user's own files, which is not always where our exports lie."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.mri import MriImage, is_nifti
from fbdist.formats.nifti import affine_in_mrtrix
from fbdist.geometry.box import Shape
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import applied, corners, stored_to_world
from fbdist.stages.draft import Draft

Matrix = NDArray[np.float64]


def into_file(location: Location | None, grid: Grid, file_axes: Shape = (0, 1, 2)) -> Matrix | None:
    """From the world of our exports to that of a file which is read on `grid`, if the two differ."""
    if location is None or not is_nifti(location):
        return None
    matrix = affine_in_mrtrix(location)[:, [*file_axes, 3]] @ np.linalg.inv(grid.affine_mm)
    points = applied(stored_to_world(grid), corners(grid))
    return None if np.abs(applied(matrix, points) - points).max() < 1e-5 * grid.vox_um else matrix


def into_scan_file(draft: Draft) -> Matrix | None:
    given = draft.job.input
    if given.path is None or not is_nifti(given.path):
        return None
    scan = draft.modality.open(given.path, **given.selection)
    return into_file(given.path, draft.whole_grid or draft.grid, scan.file_axes)


def or_identity(matrix: Matrix | None) -> Matrix:
    return np.eye(4) if matrix is None else matrix


def into_itk(image: MriImage) -> Matrix | None:
    """ITK may place a NIfTI file by its qform, where all other tools take the sform."""
    return None if np.array_equal(image.to_itk, np.eye(4)) else image.to_itk


def into_itk_scan(draft: Draft) -> Matrix | None:
    path = draft.job.input.path
    if path and is_nifti(path):
        with suppress(InputError):  # A sheared section is no image to ITK.
            scan = MriImage(path)
            return into_itk(scan) if scan.is_placed else None
    return None
