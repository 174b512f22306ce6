"""Volumes without a header: beside ESRF's `.info` or VGStudio's `.vgi`, or as the job describes them."""

import re

import numpy as np

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.text import read_text
from fbdist.formats.binary import BinaryScan, beside
from fbdist.formats.numbers import decimal
from fbdist.formats.scan import RawLayout, ScanChoice
from fbdist.geometry.box import three
from fbdist.geometry.units import micrometres_per

_MOST_BYTES = 2**20
_VGI_KINDS = {"unsigned integer": "uint", "signed integer": "int", "integer": "int", "float": "float"}
Sides = list[float] | None


def description_of(location: Location) -> Location | None:
    """The file beside a raw volume that describes it."""
    names = (location.name, location.name.rpartition(".")[0])
    files = (location.parent / f"{name}.{suffix}" for suffix in ("info", "vgi") for name in names)
    return next((file for file in files if file.exists()), None)


class RawScan(BinaryScan):
    format = "a raw volume"

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        given, found, sides = RawLayout(*selection.raw or ()), RawLayout(), None
        data, description = self._files()
        if description and (description == location or description.name.endswith(".vgi")):
            if description == location or not (given.shape and given.dtype):
                data, found, sides = _read_vgi(description)
                data = data if description == location else location
                self.parts = (description,) * (description != location)
        elif description:
            found, sides = _read_info(description, location.name.lower().endswith(".vol"))
        shape, dtype, order, offset = found._replace(**{k: v for k, v in given._asdict().items() if v})
        if not (dtype and shape):
            lacks = (
                f"{description.name} does not give the type"
                if description
                else f"there is no {data.name}.info"
            )
            example = "raw: {shape: {z: 100, y: 512, x: 512}, type: uint16}"
            raise InputError(f'{location}: has no header, and {lacks}. Add "{example}" beside the path.')
        self._lay_out(
            data, offset, shape, np.dtype(dtype).newbyteorder(">" if order == "big" else "<"), "zyx"
        )
        if self.surplus:
            needed = offset + int(np.prod(shape)) * self.stored.itemsize
            raise InputError(
                f"{data}: has {needed + self.surplus:,} bytes, but {' × '.join(map(str, self.shape))} "
                f"voxels of {self.dtype} take {needed:,}. Check `raw.shape`, `raw.type` and "
                "`raw.header_bytes`."
            )
        if sides:
            self._state(self.axes.spatial(sides, None))

    def _files(self) -> tuple[Location, Location | None]:
        return self.location, description_of(self.location)

    def _version(self) -> str:
        return f"{super()._version()} {self.shape} {self.stored.str}"


class VgiScan(RawScan):
    format = "VGI"

    def _files(self) -> tuple[Location, Location | None]:
        return self.location, self.location


def _keys(text: str) -> dict[str, str]:
    return {key.lower(): value.strip() for key, value in re.findall(r"(?m)^[ \t]*(\w+)[ \t]*=(.*)", text)}


def _read_info(location: Location, is_vol: bool) -> tuple[RawLayout, Sides]:
    """PyHST's `KEY = value` lines. Its voxelSize is in micrometres, unless a unit follows."""
    lines = {key: value.split() for key, value in _keys(read_text(location, _MOST_BYTES)).items() if value}
    info = {key: words[0] for key, words in lines.items()}
    for axis in "xyz":
        if not info.get(f"num_{axis}", "").isdecimal():
            raise InputError(f"{location}: gives no whole number for NUM_{axis.upper()}. Copy it again.")
    dtype = info.get("data_type", "float32" if is_vol else "").lower().removeprefix("packed_")
    known = dtype if re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", dtype) else None
    order = "big" if info.get("byteorder", "").upper()[:4] == "HIGH" else "little"
    layout = RawLayout(three(int(info[f"num_{axis}"]) for axis in "zyx"), known, order)
    if "voxelsize" not in info:
        return layout, None
    return layout, [decimal(info["voxelsize"]) * (micrometres_per("".join(lines["voxelsize"][1:2])) or 1)] * 3


def _read_vgi(location: Location) -> tuple[Location, RawLayout, Sides]:
    sections = re.findall(r"(?m)^\[(\w+)\]([^\[{]*)", read_text(location, _MOST_BYTES))
    files = [_keys(text) for name, text in sections if re.fullmatch(r"(?i)file\d+", name)]
    if len(files) != 1 or files[0].get("fileformat", "raw").lower() != "raw":
        raise InputError(
            f"{location}: does not describe one raw file. Give the folder of its slices instead."
        )
    named = {name.lower(): _keys(text) for name, text in reversed(sections)}
    keys, geometry = named.get("representation", {}) | files[0], named.get("geometry", {})
    dtype = _VGI_KINDS[keys["datatype"].lower()] + keys["bitsperelement"]
    order = "big" if "big" in keys.get("endian", "").lower() else "little"
    layout = RawLayout(
        three(map(int, keys["size"].split()[::-1])), dtype, order, int(keys.get("skipheader", 0))
    )
    unit, sides = micrometres_per(geometry.get("unit", "")), geometry.get("resolution", "").split()[::-1]
    return beside(location, keys["name"]), layout, [decimal(side) * unit for side in sides] if unit else None
