"""MATLAB files. An array's dimensions are taken in MATLAB's order, whichever version stored it."""

import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat, whosmat
from scipy.io.matlab import matfile_version

from fbdist.files.location import Location
from fbdist.formats.axes import Axes
from fbdist.formats.hdf5 import Hdf5Scan
from fbdist.formats.scan import Scan, ScanChoice, choose_dataset, truncated, voxel_type
from fbdist.geometry.box import Box

_TYPES = {"double": "float64", "single": "float32", "logical": "uint8"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}
_COMPRESSED, _COMPLEX_FLAG = 15, 0x800


def _order_warning(scan: Scan) -> tuple[str, ...]:
    if scan.shape[0] == 1 or scan.selection.axes:
        return ()
    assumed = f"{scan.location}: its dimensions {scan.shape} are read as z, y, x"
    return (f'{assumed}. For a stack of images A(row, column, slice), set "axes: yxz".',)


class Matlab73Scan(Hdf5Scan):
    format, reversed = "MATLAB v7.3", True

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        super().__init__(location, selection)
        self.warnings = _order_warning(self)


class Matlab5Scan(Scan):
    """A variable is one stream of at most 2 GB, and is decoded whole."""

    format, inflation = "MATLAB v5", 3

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        with location.open() as file:
            flags = self._complex_flags(file) if matfile_version(file)[0] else None
            file.seek(0)
            listed = whosmat(file)
        arrays = {
            name: (shape, np.result_type(_TYPES[kind], np.complex64) if flag else _TYPES[kind])
            for (name, shape, kind), flag in zip(listed, flags or [False] * len(listed), strict=True)
            if kind in _TYPES
        }
        wanted = selection.dataset and selection.dataset.replace(".", "/")
        for name, _, kind in listed:  # Only loading tells what a struct holds, or which type version 4 has.
            if (kind in ("struct", "cell") and wanted not in arrays) or flags is None:
                arrays |= {path: (array.shape, array.dtype) for path, array in self._loaded(name).items()}
        self.name = choose_dataset(location, {name: shape for name, (shape, _) in arrays.items()}, wanted)
        shape, stored = arrays[self.name]
        self.dtype = voxel_type(location, stored, selection.allow_complex)
        self.axes = Axes(location, shape, None, selection)
        self.shape = self.grain = self.axes.shape
        self.warnings = _order_warning(self)

    def _complex_flags(self, file: IO[bytes]) -> list[bool]:
        """For each variable, whether it is complex. SciPy tells that only by loading it."""
        size, at, flags = file.seek(0, 2), 128, []
        file.seek(126)
        order = "<" if file.read(2) == b"IM" else ">"
        while at < size:
            file.seek(at)
            start = file.read(1024).ljust(24, b"\0")
            kind, length = struct.unpack(order + "II", start[:8])
            at += 8 + length
            if kind == _COMPRESSED and at <= size:
                start = zlib.decompressobj().decompress(start[8:], 24)
            flags.append(bool(struct.unpack(order + "I", start[16:20])[0] & _COMPLEX_FLAG))
        if at > size:
            raise truncated(self.location, size, at)
        return flags

    def _loaded(self, name: str) -> dict[str, NDArray[Any]]:
        with self.location.open() as file:
            return dict(_arrays(name, loadmat(file, variable_names=[name])[name]))

    def _read(self, box: Box) -> NDArray[Any]:
        return self.axes.arranged(self._loaded(self.name.partition("/")[0])[self.name][self.axes.index(box)])


def _arrays(path: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """The arrays of numbers in a variable. Cells and the members of a struct array count from 1."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biufc":
        yield path, value
    elif value.dtype.kind in "OV":
        for number, member in enumerate(value.ravel("F"), 1):
            inside = path if value.dtype.names and value.size == 1 else f"{path}/{number}"
            for field in value.dtype.names or [""]:
                yield from _arrays(f"{inside}/{field}", member[field]) if field else _arrays(inside, member)
