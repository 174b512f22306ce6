"""Volumes without a header: ESRF's `.vol` with its `.info`, or any file whose layout the job states."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.overlap import waiting
from fbdist.files.text import read_text
from fbdist.formats.axes import Axes
from fbdist.formats.rows import read_rows
from fbdist.formats.scan import RawLayout, Scan, ScanChoice, truncated, voxel_type
from fbdist.geometry.box import Box


class RawScan(Scan):
    format = "a raw volume"

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        given = RawLayout(*selection.raw or ())
        stem = location.name.rpartition(".")[0]
        beside = (location.parent / f"{name}.info" for name in (location.name, stem))
        self.info = next((file for file in beside if file.exists()), None)
        info = _read_info(self.info) if self.info else {}
        dtype = given.dtype or ("float32" if info and location.name.lower().endswith(".vol") else None)
        if dtype is None or not (given.shape or info):
            lacks = "its .info file does not give the type" if info else f"there is no {location.name}.info"
            example = "raw: {shape: {z: 100, y: 512, x: 512}, type: uint16}"
            raise InputError(f'{location}: has no header, and {lacks}. Add "{example}" beside the path.')
        order = given.byte_order or ("big" if info.get("byteorder", "").upper()[:4] == "HIGH" else "little")
        self.stored = np.dtype(dtype).newbyteorder(">" if order == "big" else "<")
        self.dtype, self.offset = voxel_type(location, dtype, selection.allow_complex), given.header_bytes
        self.axes = Axes(location, given.shape or [int(info[f"num_{a}"]) for a in "zyx"], "zyx", selection)
        self.shape = self.axes.shape
        self._check_size()
        if "voxelsize" in info:
            self._state([float(info["voxelsize"])] * 3)

    def _check_size(self) -> None:
        with self.location.open() as file:
            size = file.seek(0, 2)
        needed = self.offset + math.prod(self.shape) * self.stored.itemsize
        if size < needed:
            raise truncated(self.location, size, needed)
        if size > needed:
            raise InputError(
                f"{self.location}: has {size:,} bytes, but {' × '.join(map(str, self.shape))} voxels of "
                f"{self.dtype} take {needed:,}. Check `raw.shape`, `raw.type` and `raw.header_bytes`."
            )

    def _read(self, box: Box) -> NDArray[Any]:
        with self.location.open() as file, waiting():
            taken = read_rows(file, self.offset, self.axes.sizes, self.stored, self.axes.index(box), 1)
        return self.axes.arranged(taken)

    def _version(self) -> str:
        return f"{self.location.identity()} {self.shape} {self.stored.str}"


def _read_info(location: Location) -> dict[str, str]:
    """PyHST's `KEY = value` lines. Its voxelSize is in micrometres."""
    pairs = re.findall(r"(?m)^\s*(\w+)\s*=\s*(\S+)", read_text(location, 2**20))
    info = {key.lower(): value for key, value in pairs}
    for axis in "xyz":
        if not info.get(f"num_{axis}", "").isdecimal():
            raise InputError(f"{location}: gives no whole number for NUM_{axis.upper()}. Copy it again.")
    return info
