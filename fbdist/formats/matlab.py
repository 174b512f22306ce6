"""MATLAB files. An array's dimensions are taken in MATLAB's order, whichever version stored it."""

import struct
import zlib
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat, whosmat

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
            flags = self._complex_flags(file)
            file.seek(0)
            variables = {
                name: (shape, kind, flag)
                for (name, shape, kind), flag in zip(whosmat(file), flags, strict=True)
            }
        shapes = {name: shape for name, (shape, kind, _) in variables.items() if kind in _TYPES}
        self.name = choose_dataset(location, shapes, selection.dataset)
        shape, kind, is_complex = variables[self.name]
        stored = np.result_type(_TYPES[kind], np.complex64) if is_complex else _TYPES[kind]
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

    def _read(self, box: Box) -> NDArray[Any]:
        with self.location.open() as file:
            array = loadmat(file, variable_names=[self.name])[self.name]
        return self.axes.arranged(array[self.axes.index(box)])
