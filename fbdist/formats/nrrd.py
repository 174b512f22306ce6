"""NRRD, with its header attached or apart. It lists axes from the fastest."""

import itertools
import math
import sys
from typing import Any

import nrrd
import numpy as np

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.binary import BinaryScan, beside
from fbdist.formats.packed import Packed
from fbdist.formats.scan import ScanChoice
from fbdist.geometry.units import micrometres_per

_CODECS = {"raw": None, "gzip": "deflate", "gz": "deflate", "bzip2": "bzip2", "bz2": "bzip2"}
_CODECS |= dict.fromkeys(("ascii", "text", "txt"), "text")
_KINDS = {"domain": "", "space": "", "???": "", "none": "", "time": "t", "rgb-color": "s", "rgba-color": "s"}
#: What takes each space to RAS.
_SIGNS = {"left-posterior-superior": (-1, -1, 1), "lps": (-1, -1, 1)}
_SIGNS |= {"left-anterior-superior": (-1, 1, 1), "las": (-1, 1, 1)}


class NrrdScan(BinaryScan):
    format = "NRRD"

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        with location.open() as file:
            lines = list(itertools.takewhile(bytes.strip, iter(lambda: file.readline(2**16), b"")))
            start = file.tell()
        # Decoded here, as pynrrd would drop the µ of µm.
        texts = [line.replace(b'"\xb5m', b'"um').decode(errors="replace") for line in lines]
        if any(
            text.replace(" ", "").startswith("datafile:") and ("LIST" in text or "%" in text)
            for text in texts
        ):
            raise InputError(f"{location}: lists several data files. Save it as one .nrrd.")
        header = nrrd.read_header(texts)
        header |= {key.replace(" ", ""): value for key, value in header.items()}
        if (encoding := header["encoding"].lower()) not in _CODECS:
            raise InputError(f"{location}: has the encoding {encoding}. Save it as raw or gzip.")
        data = location
        if "datafile" in header:
            data, start = beside(location, header["datafile"]), 0
        if header.get("lineskip"):
            with data.open() as file:
                file.seek(start)
                start += sum(len(file.readline()) for _ in range(header["lineskip"]))
        skip, codec = header.get("byteskip", 0), _CODECS[encoding]
        letters, dtype = _letters(header), nrrd.reader._determine_datatype(header)
        sizes = header["sizes"][::-1]
        if codec == "text":
            self._lay_out(Packed(data, codec, start), 0, sizes, np.float64, letters)
            self.dtype = dtype
        elif codec:
            packed = Packed(data, codec, start)
            if skip < 0:
                with packed.open() as stream:
                    skip = stream.seek(sys.maxsize) - math.prod(map(int, sizes)) * dtype.itemsize
            self._lay_out(packed, skip, sizes, dtype, letters)
        else:
            self._lay_out(data, -1 if skip < 0 else start + skip, sizes, dtype, letters)
        self._place(header)

    def _place(self, header: dict[str, Any]) -> None:
        axes = self.axes.spatial(range(header["dimension"])[::-1], None)[::-1]
        if "spacedirections" not in header:
            sides, units = header.get("spacings"), header.get("units") or [""] * header["dimension"]
            if sides is not None:
                steps = np.diag([np.nan if axis is None else sides[axis] for axis in axes])
                names = [units[axis or 0] for axis in axes]
                self._state_steps(steps, None, _units_um(names))
            return
        steps, origin = np.zeros((3, 3)), np.zeros(3)
        for column, axis in enumerate(axes):
            vector = [np.nan] * 3 if axis is None else header["spacedirections"][axis][:3]
            steps[: len(vector), column] = vector
        given = header.get("spaceorigin", [])[:3]
        origin[: len(given)] = given
        signs = np.array(_SIGNS.get(header.get("space", "").lower().removesuffix("-time"), (1, 1, 1)))
        names = (list(header.get("spaceunits") or [""]) * 3)[:3]
        self._state_steps(signs[:, None] * steps, signs * origin, _units_um(names))


def _units_um(names: list[str]) -> list[float] | None:
    return [micrometres_per(name or names[0]) or np.nan for name in names] if any(names) else None


def _letters(header: dict[str, Any]) -> str | None:
    """Its spatial axes are x, y and z in turn."""
    kinds = [_KINDS.get(kind.lower(), "c") for kind in header.get("kinds", ["domain"] * header["dimension"])]
    for axis, vector in enumerate(header.get("spacedirections", [])):
        if vector is None or np.isnan(vector).all():
            kinds[axis] = kinds[axis] or "c"
    space = iter("xyz")
    letters = "".join(kind or next(space, "t") for kind in kinds)[::-1]
    return letters if len(set(letters)) == len(letters) else None
