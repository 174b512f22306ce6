"""ITK's MetaImage: `.mha`, or `.mhd` with its data file. It lists axes from the fastest, in LPS."""

import numpy as np

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.binary import BinaryScan, beside
from fbdist.formats.numbers import decimal
from fbdist.formats.packed import Packed
from fbdist.formats.scan import ScanChoice

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": code.replace("i", "u") for name, code in _TYPES.items()} | {
    "FLOAT": "f4",
    "DOUBLE": "f8",
}


class MetaImageScan(BinaryScan):
    """Its libraries read only whole local files, so the lines of its header are read here."""

    format = "MetaImage"

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        header: dict[str, str] = {}
        with location.open() as file:
            while "elementdatafile" not in header and (line := file.readline(2**16)):
                key, _, value = line.decode(errors="replace").partition("=")
                header[key.strip().lower()] = value.strip()
            start = file.tell()

        def numbers(*keys: str) -> list[float]:
            return next(
                ([decimal(word) for word in header[key].split()] for key in keys if key in header), []
            )

        def is_set(key: str, default: str = "false") -> bool:
            return header.get(key, default)[:1] in "Tt1"

        name, sizes = header["elementdatafile"], [int(n) for n in header["dimsize"].split()]
        if name.startswith("LIST") or "%" in name or not is_set("binarydata", "true"):
            raise InputError(
                f"{location}: keeps its voxels as text or in several files. Save it as one .mha."
            )
        data, start = (location, start) if name.upper() == "LOCAL" else (beside(location, name), 0)
        skip, rank = int(header.get("headersize", 0)), len(sizes)
        order = ">" if is_set("binarydatabyteordermsb") or is_set("elementbyteordermsb") else "<"
        dtype = order + _TYPES[header["elementtype"].removeprefix("MET_").removesuffix("_ARRAY")]
        shape, letters = sizes[::-1], "tzyx"[-rank:]
        if (channels := int(header.get("elementnumberofchannels", 1))) > 1:
            shape, letters = [*shape, channels], letters + "c"
        if is_set("compresseddata"):
            self._lay_out(Packed(data, "deflate", max(skip, start)), 0, shape, dtype, letters)
        else:
            self._lay_out(data, skip or start, shape, dtype, letters)

        if not (sides := numbers("elementspacing", "elementsize")):
            return
        turn, offset = (
            numbers("transformmatrix", "orientation", "rotation"),
            numbers("offset", "position", "origin"),
        )
        steps, origin, used = np.diag([0, 0, np.nan]), np.zeros(3), min(rank, 3)
        steps[:used, :used] = ((np.reshape(turn, (rank, rank)).T if turn else np.eye(rank)) * sides)[:3, :3]
        origin[: len(offset[:3])] = offset[:3]
        signs = np.array([-1, -1, 1] if turn or offset else [1, 1, 1])
        stored = [letter for letter in self.axes.letters[::-1] if letter in "xyz"] + ["z"]
        steps = steps[:, [stored.index(letter) for letter in "xyz"]]
        self._state_steps(signs[:, None] * steps, signs * origin if turn or offset else None, None)
