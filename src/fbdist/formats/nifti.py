"""Reading NIfTI-1 and NIfTI-2, plain or gzipped."""

import gzip
import math
from typing import Any

import nibabel
import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.formats.scan import Scan, truncated, volume_shape, voxel_type
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.geometry.units import micrometres_per


class NiftiScan(Scan):
    format = "NIfTI"

    def __init__(self, location: Location) -> None:
        self.location = location
        start = self._file.read(4)
        is_version_2 = 540 in (int.from_bytes(start, "little"), int.from_bytes(start, "big"))
        self._file.seek(0)
        header = (nibabel.Nifti2Header if is_version_2 else nibabel.Nifti1Header).from_fileobj(self._file)
        self.shape = volume_shape(location, header.get_data_shape()[::-1])
        self.stored, self.offset = header.get_data_dtype(), header.get_data_offset()
        slope, intercept = header.get_slope_inter()
        self.scaling = None if slope is None or (slope, intercept) == (1, 0) else (slope, intercept or 0.0)
        self.dtype = np.dtype(np.float64) if self.scaling else voxel_type(location, self.stored)
        self._place(header)
        needed = self.offset + math.prod(self.shape) * self.stored.itemsize
        if not isinstance(self._file, gzip.GzipFile) and (size := self._file.seek(0, 2)) < needed:
            raise truncated(location, size, needed)

    def _place(self, header: Any) -> None:
        affine = header.get_best_affine()
        if not header["sform_code"] and not header["qform_code"]:
            affine = np.diag([*header["pixdim"][1:4], 1.0])
        unit = micrometres_per(header.get_xyzt_units()[0])
        affine[:3] *= (unit or 1000) / 1000
        grid = Grid.from_affine_mm(self.shape, affine)
        rotation = np.array(grid.rotation)
        if not np.allclose(rotation.T @ rotation, np.eye(3), atol=1e-3):
            raise InputError(f"{self.location}: its affine is sheared. Resample it to a right-angled grid.")
        if unit is None and np.array_equal(affine, np.eye(4)):
            self.unplaced = "has the default affine and no unit, so it states no voxel size"
            return
        self.stated = grid
        if unit is None:
            self.warnings = (f"{self.location} states no unit; its header is read as millimetres.",)

    @handle
    def _file(self) -> Any:
        """Kept open: a gzip stream seeks forward cheaply, and tasks come in order of z."""
        file = self.location.open()
        is_gzip = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        return gzip.GzipFile(fileobj=file) if is_gzip else file

    def _read(self, box: Box) -> NDArray[Any]:
        _, rows, columns = self.shape
        out, row_bytes = np.empty(box.shape, self.dtype), columns * self.stored.itemsize
        for plane, k in zip(out, range(box.start[0], box.stop[0]), strict=True):
            self._file.seek(self.offset + (k * rows + box.start[1]) * row_bytes)
            data = self._file.read(len(plane) * row_bytes)
            if len(data) < len(plane) * row_bytes:
                raise EOFError(f"it ends in slice {k} of {self.shape[0]}")
            plane[:] = np.frombuffer(data, self.stored).reshape(-1, columns)[:, box.slices[2]]
        return out * self.scaling[0] + self.scaling[1] if self.scaling else out
