"""Reading a NIfTI image of several volumes, one volume at a time."""

import gzip
import math
from typing import Any

import nibabel
import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.handles import Reopens, handle
from fbdist.files.location import Location
from fbdist.formats.scan import blaming, voxel_type
from fbdist.geometry.grid import Grid
from fbdist.geometry.units import micrometres_per


class MriImage(Reopens):
    """Opening reads the header only. A header without a unit is in millimetres, as every MRI tool has it."""

    def __init__(self, location: Location) -> None:
        self.location = location
        entry = location.stat()
        if entry is None:
            raise InputError(f"{location}: there is no such file. Check the path.")
        if entry.is_dir or not is_nifti(location):
            raise InputError(f"{location}: is not a NIfTI file. Convert it to .nii or .nii.gz.")
        with blaming(location, "NIfTI"):
            image = self._open()
            self._idle.append(image)
            voxel_type(location, image.get_data_dtype())
            x, y, z, *self._rest = (*image.shape, 1, 1)[: max(3, len(image.shape))]
            affine = image.affine.copy()
            affine[:3] *= (micrometres_per(image.header.get_xyzt_units()[0]) or 1000) / 1000
            self.grid = Grid.from_affine_mm((z, y, x), affine)
        #: Whether the header says where the voxels lie. If not, the affine is nibabel's stand-in.
        self.is_placed = bool(image.header["sform_code"] or image.header["qform_code"])
        #: The number of volumes. The axes after the third count as one, the last fastest.
        self.count = math.prod(self._rest)
        rotation = np.array(self.grid.rotation)
        if not np.allclose(rotation.T @ rotation, np.eye(3), atol=5e-3):
            raise InputError(f"{location}: its affine is sheared. Resample it to a right-angled grid.")

    @handle
    def _idle(self) -> list[Any]:
        """Open images that no task is reading. They are kept, as a gzip stream seeks forward cheaply."""
        return []

    def _open(self) -> Any:
        file: Any = self.location.open()
        is_gzip = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        file = gzip.GzipFile(fileobj=file) if is_gzip else file
        start = file.read(4)
        is_version_2 = 540 in (int.from_bytes(start, "little"), int.from_bytes(start, "big"))
        file.seek(0)
        kind = nibabel.Nifti2Image if is_version_2 else nibabel.Nifti1Image
        return kind.from_file_map(kind.make_file_map({"image": file, "header": file}), mmap=False)

    def volume(self, number: int = 0, missing: float = 0.0) -> NDArray[np.float32]:
        """One volume (z, y, x), with `missing` for values that are not finite."""
        with blaming(self.location, "NIfTI"):
            image = self._idle.pop() if self._idle else self._open()
            index = map(int, np.unravel_index(number, self._rest)) if self._rest else ()
            values = np.asarray(image.dataobj[(..., *index)], np.float32).T.reshape(self.grid.shape)
            self._idle.append(image)
        return np.nan_to_num(values, nan=missing, posinf=missing, neginf=missing)

    def identity(self) -> str:
        return self.location.identity()


def is_nifti(location: Location) -> bool:
    return location.name.lower().endswith((".nii", ".nii.gz"))
