"""Reading a NIfTI image of several volumes, one volume at a time."""

import math

import numpy as np
from nibabel.arrayproxy import ArrayProxy
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.nifti import NiftiFile
from fbdist.formats.packed import Packed
from fbdist.formats.scan import blaming, voxel_type
from fbdist.geometry.grid import Grid
from fbdist.geometry.units import micrometres_per

#: NIfTI's codes for the scanner's own space, and for a field of displacements.
_SCANNER, _DISPLACEMENTS = 1, 1006


class MriImage:
    """Opening reads the header only. A header without a unit is in millimetres, as every MRI tool has it."""

    def __init__(self, location: Location) -> None:
        self.location = location
        entry = location.stat()
        if entry is None:
            raise InputError(f"{location}: there is no such file. Check the path.")
        if entry.is_dir or not is_nifti(location):
            raise InputError(f"{location}: is not a NIfTI file. Convert it to .nii or .nii.gz.")
        with blaming(location, "NIfTI"):
            self._file = NiftiFile.read(location)
            header = self._file.header
            voxel_type(location, header.get_data_dtype())
            shape = header.get_data_shape()
            x, y, z, *self._rest = (*shape, 1, 1)[: max(3, len(shape))]
            header["pixdim"][1:4] = [side or 1 for side in header["pixdim"][1:4]]
            self._mm = (micrometres_per(header.get_xyzt_units()[0]) or 1000) / 1000
            affine = header.get_best_affine()
            affine[:3] *= self._mm
            self.grid = Grid.from_affine_mm((z, y, x), affine)
        #: Whether the header says where the voxels lie. If not, the affine is nibabel's stand-in.
        self.is_placed = bool(header["sform_code"] or header["qform_code"])
        #: The number of volumes. The axes after the third count as one, the last fastest.
        self.count = math.prod(self._rest)
        rotation = np.array(self.grid.rotation)
        if not np.allclose(rotation.T @ rotation, np.eye(3), atol=5e-3):
            raise InputError(f"{location}: its affine is sheared. Resample it to a right-angled grid.")

    @property
    def to_itk(self) -> NDArray[np.float64]:
        """From its world to the one in which ITK sees it, both as RAS.

        Other tools prefer the sform. ITK does only if that is the scanner's, or there is no qform. It takes
        the voxel size from pixdim, and a file that has neither as lying along LPS.
        """
        header = self._file.header
        sform, qform = header["sform_code"], header["qform_code"]
        affine = np.diag([-1.0, -1.0, 1.0, 1.0])
        if sform or qform:
            affine = header.get_sform() if sform == _SCANNER or not qform else header.get_qform()
        affine[:3, :3] *= header["pixdim"][1:4] / np.linalg.norm(affine[:3, :3], axis=0)
        affine[:3] *= self._mm
        moved = affine @ np.linalg.inv(self.grid.affine_mm)
        is_same = (
            np.abs(affine - self.grid.affine_mm).max() < 1e-6 * self.grid.vox_um
        )  # a thousandth of a voxel
        return np.eye(4) if is_same else moved

    @property
    def holds_ras_vectors(self) -> bool:
        """Whether ITK takes it, as a warp, to be in RAS and not in LPS. It has since version 5.4."""
        return bool(self._file.header["intent_code"] == _DISPLACEMENTS)

    def volume(self, number: int = 0, missing: float = 0.0) -> NDArray[np.float32]:
        """One volume (z, y, x), with `missing` for values that are not finite."""
        header, data, _ = self._file
        index = tuple(map(int, np.unravel_index(number, self._rest))) if self._rest else ()
        before = int(np.ravel_multi_index(index, self._rest, order="F")) if index else 0
        start = header.get_data_offset() + before * self.grid.box.size * header.get_data_dtype().itemsize
        slope, intercept = header.get_slope_inter()
        layout = self.grid.shape[::-1], header.get_data_dtype(), start, slope or 1.0, intercept or 0.0
        with (
            blaming(self.location, "NIfTI"),
            data.reading(start) if isinstance(data, Packed) else data.open() as file,
        ):
            values = np.asarray(ArrayProxy(file, layout, mmap=False), np.float32).T
        return np.nan_to_num(values, nan=missing, posinf=missing, neginf=missing)

    def identity(self) -> str:
        return self.location.identity() + " corrected" * self._file.lacked_offset


def is_nifti(location: Location) -> bool:
    return location.name.lower().endswith((".nii", ".nii.gz"))
