"""A TIFF file with one page per slice."""

import logging
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.formats.scan import Scan, truncated, volume_shape, voxel_type
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.geometry.units import micrometres_per

logging.getLogger("tifffile").setLevel(logging.CRITICAL)


class TiffScan(Scan):
    format = "TIFF"

    def __init__(self, location: Location) -> None:
        self.location = location
        with location.open() as file, tifffile.TiffFile(file) as tiff:
            _check_complete(location, tiff)
            first = tiff.pages.first
            if len(first.shape) != 2 or any(page.shape != first.shape for page in tiff.pages):
                raise InputError(f"{location}: its pages are not grey slices of one size. Save a grey stack.")
            self.shape = volume_shape(location, (len(tiff.pages), *first.shape))
            self.dtype = voxel_type(location, first.dtype)
            imagej = tiff.imagej_metadata or {}
            unit = micrometres_per(str(imagej.get("unit", "")).replace("\\u00B5", "µ"))
            if unit and "spacing" in imagej:
                x, y = first.resolution
                self.stated = Grid(self.shape, (imagej["spacing"] * unit, unit / y, unit / x))

    @handle
    def _tiff(self) -> Any:
        return tifffile.TiffFile(self.location.open())

    def _read(self, box: Box) -> NDArray[Any]:
        out = np.empty(box.shape, self.dtype)
        for plane, k in zip(out, range(box.start[0], box.stop[0]), strict=True):
            plane[:] = self._tiff.pages[k].asarray(maxworkers=1)[box.slices[1:]]
        return out


def _check_complete(location: Location, tiff: Any) -> None:
    size, last = tiff.filehandle.size, tiff.pages[-1]
    end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    following = int.from_bytes(
        tiff.filehandle.read(tiff.tiff.offsetsize), "little" if tiff.byteorder == "<" else "big"
    )
    if end > size or following:
        raise truncated(location, size, max(end, following, size + 1))
