"""Reading NIfTI-1 and NIfTI-2, plain or gzipped, in one file or as `.hdr` and `.img`; and Analyze."""

from typing import Any, NamedTuple

import nibabel
import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.binary import BinaryScan
from fbdist.formats.packed import Packed, gzipped
from fbdist.formats.scan import ScanChoice
from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.units import micrometres_per


class NiftiFile(NamedTuple):
    header: Any
    data: Location | Packed
    #: Whether the header gave no offset of the voxels, which then follow it.
    lacked_offset: bool

    @classmethod
    def read(cls, location: Location) -> "NiftiFile":
        source = gzipped(location) or location
        with source.open() as file:
            header = parse_header(file.read(540))
        if header["magic"].item().startswith(b"n+"):
            if lacked_offset := header.get_data_offset() < header.single_vox_offset:
                header["vox_offset"] = header.single_vox_offset
            return cls(header, source, lacked_offset)
        if (image := other_of_pair(location, "hdr", "img")) is None:
            raise InputError(f"{location}: is a header whose .img file is missing. Copy it too.")
        return cls(header, Packed(image, "deflate") if image.name.lower().endswith(".gz") else image, False)


class NiftiScan(BinaryScan):
    format = "NIfTI"

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        if selection.axes and not (selection.of_sections and sorted(selection.axes) == list("xyz")):
            raise InputError(f"{location}: NIfTI gives its axes by its affine. Remove `axes`.")
        header, data, self.corrected = NiftiFile.read(location)
        shape, stored = header.get_data_shape()[::-1], header.get_data_dtype()
        letters = "__ctzyx"[-len(shape) :]
        if selection.channel is not None and len(shape) == 4:
            letters = "czyx"
        if len(shape) > 2:
            letters = letters[:-3] + (spatial := selection.axes or _section_letters(shape[-3:]))
            self.file_axes = three(2 - spatial.index(axis) for axis in "xyz")
        if stored.names:  # RGB or RGBA
            shape, letters, stored = (*shape, len(stored.names)), letters + "s", np.dtype(np.uint8)
        self._lay_out(data, header.get_data_offset(), shape, stored, letters, are_final=True)
        if self.file_axes[2] != 2:  # Each row of the file then runs through all sections.
            self.grain = (self.shape[0], 1, 1)
        slope, intercept = header.get_slope_inter()
        self.scaling = None if slope is None or (slope, intercept) == (1, 0) else (slope, intercept or 0.0)
        if self.scaling:
            self.dtype, self.inflation = np.result_type(self.dtype, np.float64), 2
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
        listed = header["pixdim"][1:4] * (unit or 1000)
        sides, is_long = 1000 * np.linalg.norm(affine[:3, :3], axis=0), np.array(header["dim"][1:4]) > 1
        if not np.allclose(listed[is_long & (listed > 0)], sides[is_long & (listed > 0)], 0.01, 0):
            theirs, ours = (" × ".join(f"{side:g}" for side in each) for each in (listed, sides))
            self._warn(
                f"its pixdim gives voxels of {theirs} um and its affine {ours} um, which is used. If that is "
                "wrong, set `voxel_size`."
            )
        if unit is None:
            self.warnings += (f"{self.location} states no unit; its header is read as millimetres.",)
        elif unit != 1000:
            self._warn(
                f"its unit is the {header.get_xyzt_units()[0]}, which fbdist obeys. MRtrix3 and nibabel "
                "read the same numbers as millimetres, so there the exports will not overlay this file."
            )

    def _version(self) -> str:
        return super()._version() + ("" if self.file_axes == (0, 1, 2) else f" {self.file_axes}")

    def _read(self, box: Box) -> NDArray[Any]:
        out = super()._read(box)
        return out.astype(self.dtype) * self.scaling[0] + self.scaling[1] if self.scaling else out


def affine_in_mrtrix(location: Location) -> NDArray[np.float64]:
    """MRtrix3 heeds no unit, and centres an image that states no place."""
    header = NiftiFile.read(location).header
    if header["sform_code"] or header["qform_code"]:
        return np.array(header.get_best_affine(), np.float64)
    affine = np.diag([*(side or 1.0 for side in header["pixdim"][1:4].tolist()), 1.0])
    affine[:3, 3] = -np.diag(affine)[:3] * (np.array([*header.get_data_shape(), 1, 1][:3]) - 1) / 2
    return affine


def _section_letters(sizes: tuple[int, ...]) -> str:
    """The file's k, j and i as z, y and x. A file that is one voxel thick is one section, in any plane."""
    return ("zyx", "yzx", "yxz")[sizes.index(1) if sizes.count(1) == 1 else 0]


def other_of_pair(location: Location, ours: str, theirs: str) -> Location | None:
    at = location.name.lower().rfind(f".{ours}")
    names = (location.name[: at + 1] + end for end in (theirs, theirs.upper(), f"{theirs}.gz") if at > 0)
    return next((location.parent / name for name in names if (location.parent / name).exists()), None)


def parse_header(start: bytes) -> Any:
    """With the values that the standard gives to fields which a writer left at zero."""
    for kind, magic in ((nibabel.Nifti1Header, start[344:347]), (nibabel.Nifti2Header, start[4:7])):
        if magic in (b"n+1", b"n+2", b"ni1", b"ni2") and len(start) >= kind.sizeof_hdr:
            header = kind(start[: kind.sizeof_hdr], check=False)
            header["pixdim"][:4] = -1 if header["pixdim"][0] < 0 else 1, *np.abs(header["pixdim"][1:4])
            return header
    if len(start) != nibabel.AnalyzeHeader.sizeof_hdr:
        raise ValueError("it has no complete NIfTI header")
    analyze = nibabel.Spm99AnalyzeHeader(start, check=False)
    header = nibabel.nifti1.Nifti1PairHeader(endianness=analyze.endianness)
    for key in ("dim", "datatype", "bitpix", "pixdim", "vox_offset", "scl_slope"):
        header[key] = analyze[key]
    header["pixdim"], header["scl_inter"] = np.abs(header["pixdim"]), 0
    return header
