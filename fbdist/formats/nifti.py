"""Reading NIfTI-1 and NIfTI-2, plain or gzipped."""

import gzip
import math
from dataclasses import replace
from typing import Any

import nibabel
import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.formats.axes import Axes
from fbdist.formats.rows import read_rows
from fbdist.formats.scan import Scan, ScanChoice, truncated, voxel_type
from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.units import micrometres_per

#: Deflate cannot shrink anything further.
_BEST_COMPRESSION = 1032


class NiftiScan(Scan):
    format = "NIfTI"

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        if selection.axes and not (selection.of_sections and sorted(selection.axes) == list("xyz")):
            raise InputError(f"{location}: NIfTI gives its axes by its affine. Remove `axes`.")
        with location.open() as file:
            size = file.seek(0, 2)
            stream = _decompressed(file)
            self.sequential = stream is not file
            header = _header(stream)
        shape = header.get_data_shape()[::-1]
        self.stored, self.offset = header.get_data_dtype(), header.get_data_offset()
        letters = "__ctzyx"[-len(shape) :]
        if selection.channel is not None and len(shape) == 4:
            letters = "czyx"
        if len(shape) > 2:
            letters = letters[:-3] + (spatial := selection.axes or _section_letters(shape[-3:]))
            self.file_axes = three(2 - spatial.index(axis) for axis in "xyz")
        if self.stored.names:  # RGB or RGBA
            shape, letters, self.stored = (*shape, len(self.stored.names)), letters + "s", np.dtype(np.uint8)
            self.inflation = 5
        self.axes = Axes(location, shape, letters, replace(selection, axes=None))
        self.shape = self.axes.shape
        if self.file_axes[2] != 2:  # Each row of the file then runs through all sections.
            self.grain = (self.shape[0], 1, 1)
        slope, intercept = header.get_slope_inter()
        self.scaling = None if slope is None or (slope, intercept) == (1, 0) else (slope, intercept or 0.0)
        self.dtype = voxel_type(location, self.stored, selection.allow_complex)
        if self.scaling:
            self.dtype, self.inflation = np.result_type(self.dtype, np.float64), 2
        needed = self.offset + math.prod(shape) * self.stored.itemsize
        if size < (least := needed // _BEST_COMPRESSION if self.sequential else needed):
            raise truncated(location, size, least)
        self._place(header)

    def _place(self, header: Any) -> None:
        affine = header.get_best_affine()
        self.anchored = bool(header["sform_code"] or header["qform_code"])
        if not self.anchored:
            affine = np.diag([*(side or 1.0 for side in header["pixdim"][1:4]), 1.0])
        unit = micrometres_per(header.get_xyzt_units()[0])
        affine[:3] *= (unit or 1000) / 1000
        if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
            self.unplaced, self.anchored = "has a degenerate affine, so it states no voxel size", False
            return
        grid = Grid.from_affine_mm(self.shape, affine[:, [*self.file_axes, 3]])
        if grid.is_sheared and not (self.selection.of_sections or self.shape[0] == 1):
            raise InputError(f"{self.location}: its affine is sheared. Resample it to a right-angled grid.")
        if unit is None and np.array_equal(affine, np.eye(4)):
            self.unplaced, self.anchored = (
                "has the default affine and no unit, so it states no voxel size",
                False,
            )
            return
        self.stated = grid
        if unit is None:
            self.warnings = (f"{self.location} states no unit; its header is read as millimetres.",)

    def _version(self) -> str:
        return super()._version() + ("" if self.file_axes == (0, 1, 2) else f" {self.file_axes}")

    @handle
    def _file(self) -> Any:
        """Kept open, as a gzip stream seeks forward cheaply. It is never used across a wait."""
        return _decompressed(self.location.open())

    def _read(self, box: Box) -> NDArray[Any]:
        axes = self.axes
        taken = read_rows(
            self._file, self.offset, axes.sizes, self.stored, axes.index(box), axes.letters.index("y")
        )
        if self.sequential and box.stop == self.shape:
            self._file.read(1)  # At its end, the stream's checksum is tested.
        out = axes.arranged(taken)
        return out.astype(self.dtype) * self.scaling[0] + self.scaling[1] if self.scaling else out


def _section_letters(sizes: tuple[int, ...]) -> str:
    """The file's k, j and i as z, y and x. A file that is one voxel thick is one section, in any plane."""
    return ("zyx", "yzx", "yxz")[sizes.index(1) if sizes.count(1) == 1 else 0]


def _decompressed(file: Any) -> Any:
    file.seek(0)
    is_gzip = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    return gzip.GzipFile(fileobj=file) if is_gzip else file


def _header(stream: Any) -> Any:
    start = stream.read(540)
    for kind, magic in ((nibabel.Nifti1Header, start[344:347]), (nibabel.Nifti2Header, start[4:7])):
        if magic in (b"n+1", b"n+2") and len(start) >= kind.sizeof_hdr:
            return kind(start[: kind.sizeof_hdr], check=False)
    raise ValueError("it has no complete NIfTI header")
