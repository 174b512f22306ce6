"""A folder with one image file per slice."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location, is_stray
from fbdist.formats.scan import Scan, blaming
from fbdist.formats.tiff import TiffScan
from fbdist.geometry.box import Box


class SliceFolder(Scan):
    format = "a folder of slices"

    def __init__(self, location: Location) -> None:
        self.location = location
        names = [entry.name for entry in location.entries() if not is_stray(entry.name)]
        self.names = sorted((n for n in names if n.lower().endswith((".tif", ".tiff"))), key=natural_order)
        if not self.names:
            raise InputError(f"{location}: holds no TIFF slices and is not a Zarr store. Check the path.")
        first = self._slice(0)
        self.shape, self.dtype = (len(self.names), *first.shape[1:]), first.dtype

    def _slice(self, k: int) -> TiffScan:
        with blaming(self.location / self.names[k], "TIFF"):
            return TiffScan(self.location / self.names[k])

    def _read(self, box: Box) -> NDArray[Any]:
        out = np.empty(box.shape, self.dtype)
        for plane, k in zip(out, range(box.start[0], box.stop[0]), strict=True):
            image = self._slice(k)
            if (image.shape, image.dtype) != ((1, *self.shape[1:]), self.dtype):
                raise InputError(
                    f"{image.location}: differs in size or type from {self.names[0]}. Replace it."
                )
            plane[:] = image.read(Box((0, *box.start[1:]), (1, *box.stop[1:])))[0]
        return out


def natural_order(name: str) -> list[Any]:
    return [int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", name)]
