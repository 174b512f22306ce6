"""A folder of separate sections, which may differ in size."""

import fnmatch
import hashlib
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files import identity
from fbdist.files.location import Location, is_stray
from fbdist.formats.readers import open_scan
from fbdist.formats.scan import Scan, ScanChoice
from fbdist.formats.slice_names import IMAGE_NAME, natural_order
from fbdist.geometry.box import Box, three

#: Scanners state the same objective's pixel size to slightly different digits.
_SAME_PIXEL = 0.01


def open_sections(location: Location, **options: Any) -> Scan:
    """As `open_scan`, but a folder of images is a `SectionSeries`."""
    entry, selection = location.stat(), ScanChoice(**options)
    is_pattern = any(sign in (selection.dataset or "") for sign in "*?")
    pattern = (selection.dataset or "").lower() if is_pattern else "*"
    files = {
        file.name: (file.size, file.version)
        for file in (location.entries() if entry and entry.is_dir else [])
        if IMAGE_NAME.fullmatch(file.name) and not (file.is_dir or is_stray(file.name))
        if fnmatch.fnmatchcase(file.name.lower(), pattern)
    }
    if not files:
        return open_scan(location, **options)
    return SectionSeries(location, files, replace(selection, dataset=None) if is_pattern else selection)


class SectionSeries(Scan):
    """Sections in the order of their names, laid top left and padded with zeros. Numbers may have gaps."""

    format = "a series of sections"
    flat = True

    def __init__(self, location: Location, files: dict[str, Any], selection: ScanChoice) -> None:
        self.location, self.selection, self.names = location, selection, sorted(files, key=natural_order)
        self._digest = hashlib.sha256(repr([(name, files[name]) for name in self.names]).encode()).hexdigest()
        first = self._section(0)
        self.dtype, self.levels = first.dtype, first.levels
        #: The rows and columns of each section.
        self.sizes: list[tuple[int, int]] = []
        pixels_um = {}
        for k, name in enumerate(self.names):
            section = self._section(k)
            if section.shape[0] > 1:
                raise InputError(
                    f"{section.location}: is a stack of {section.shape[0]} slices. "
                    "Give its own path, or keep one section in each file."
                )
            if section.dtype != self.dtype:
                raise InputError(
                    f"{section.location}: holds {section.dtype}, but {self.names[0]} holds {self.dtype}. "
                    "Save all sections with one type, or run them apart."
                )
            self.sizes.append(section.shape[1:])
            self.grain = three(map(max, self.grain, section.grain))
            self.inflation = max(self.inflation, section.inflation)
            self.warnings += section.warnings
            if section.stated:
                pixels_um[name] = section.stated.voxel_um[1:]
        self.shape = (len(self.names), *map(max, zip(*self.sizes, strict=True)))  # type: ignore[assignment]
        self._agree_on_pixels(pixels_um)

    def _agree_on_pixels(self, pixels_um: dict[str, tuple[float, float]]) -> None:
        model, sides = next(iter(pixels_um.items()), ("", (0.0, 0.0)))
        for name, other in pixels_um.items():
            if not all(math.isclose(a, b, rel_tol=_SAME_PIXEL) for a, b in zip(sides, other, strict=True)):
                raise InputError(
                    f"{self.location / name}: has pixels of {other[1]:g} um, but {model} of {sides[1]:g} um. "
                    "Run each resolution as a series of its own."
                )
        if len(pixels_um) == len(self.names):
            # Nothing is computed across sections, so their distance only places them, and one pixel will do.
            self._state((min(sides), *sides))

    def _section(self, k: int) -> Scan:
        return open_scan(self.location / self.names[k], **vars(self.selection))

    def _read(self, box: Box) -> NDArray[Any]:
        out = np.zeros(box.shape, self.dtype)
        for plane, k in zip(out, range(box.start[0], box.stop[0]), strict=True):
            part = Box((0, *box.start[1:]), (1, *box.stop[1:])).clipped(Box.of((1, *self.sizes[k])))
            if part.size:
                plane[: part.shape[1], : part.shape[2]] = self._section(k).read(part)[0]
        return out

    def _version(self) -> str:
        names = set(self.names)
        files = [file for file in self.location.entries() if file.name in names]
        return identity.of_files(self.location, files, self._digest)
