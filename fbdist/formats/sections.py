"""A folder of separate sections, which may differ in size."""

import hashlib
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files import identity
from fbdist.files.location import Location
from fbdist.formats.readers import open_scan
from fbdist.formats.scan import Scan, ScanChoice
from fbdist.formats.slice_names import image_names, numbered_files, of_one_channel, places_of
from fbdist.geometry.box import Box, three
from fbdist.words import first_few

#: Scanners state the same objective's pixel size to slightly different digits.
_SAME_PIXEL = 0.01


def section_files(location: Location, pattern: str | None = None) -> dict[str, Any]:
    """The size and version of each image in a folder, by name. Nothing, if it is no folder of images."""
    entries = location.entries() if (entry := location.stat()) and entry.is_dir else []
    files = {file.name: (file.size, file.version) for file in entries if not file.is_dir}
    return {name: files[name] for name in image_names(files, pattern)}


def open_sections(location: Location, keep_places: bool = False, **options: Any) -> Scan:
    """As `open_scan`, but a folder of images is a `SectionSeries`."""
    selection, folder = ScanChoice(**options), location
    if "*" in location.name and selection.dataset is None and not location.exists():
        folder, selection = location.parent, replace(selection, dataset=location.name)
    if not (files := section_files(folder, selection.pattern)):
        return open_scan(location, **options)
    selection = replace(selection, dataset=None) if selection.pattern else selection
    if keep_places and (names := of_one_channel(folder, list(files), selection.channel)):
        files, selection = {name: files[name] for name in names}, replace(selection, channel=None)
    return SectionSeries(folder, files, selection, keep_places)


def _in_order(folder: Location, names: list[str], keep_places: bool) -> tuple[list[str], list[str]]:
    """The file of each section, which is "" for a missing one, and warnings."""
    try:
        series = numbered_files(folder, names)
        doubt = "" if len(series.names) == len(names) else "not all are numbered alike"
        doubt = doubt if series.numbers or len(names) == 1 else "they are not numbered"
    except InputError as error:
        if keep_places:
            raise
        doubt = "it " * ("two series" in str(error)) + str(error).removeprefix(f"{folder}: ").split(". ")[0]
    if doubt and not keep_places:
        order = f"They are read as {first_few(names, 8)}"
        return names, [f"{folder}: the order of its sections is ambiguous, as {doubt}. {order}."]
    if not (keep_places and series.numbers):
        shifted = "Later sections move up in its place; with input.sections it would keep it."
        gaps = [f"{folder}: {gap}. {shifted}"] if (gap := series.first_gap()) else []
        return series.names, series.warnings * keep_places + gaps
    by_place = dict(zip(places_of(folder, series.numbers), series.names, strict=True))
    return [by_place.get(k, "") for k in range(max(by_place) + 1)], series.warnings


class SectionSeries(Scan):
    """Sections in the order of their numbers, laid top left and padded with zeros."""

    format = "a series of sections"
    flat = True

    def __init__(
        self, location: Location, files: dict[str, Any], selection: ScanChoice, keep_places: bool = False
    ) -> None:
        """With `keep_places`, a gap in the numbers is a section of no size."""
        self.location, self.selection = location, selection
        self.names, warnings = _in_order(location, list(files), keep_places)
        self._digest = hashlib.sha256(repr([(n, files.get(n)) for n in self.names]).encode()).hexdigest()
        self.warnings = tuple(warnings)
        first = self._section(0)
        self.dtype, self.levels = first.dtype, first.levels
        #: The rows and columns of each section.
        self.sizes: list[tuple[int, int]] = []
        pixels_um = {}
        for k, name in enumerate(self.names):
            if not name:
                self.sizes.append((0, 0))
                continue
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
            self.corrected = self.corrected or section.corrected
            if section.stated:
                pixels_um[name] = section.stated.voxel_um[1:]
        self.shape = (len(self.names), *map(max, zip(*self.sizes, strict=True)))  # type: ignore[assignment]
        self._agree_on_pixels(pixels_um, keep_places)

    def _agree_on_pixels(self, pixels_um: dict[str, tuple[float, float]], is_stacked: bool) -> None:
        model, sides = next(iter(pixels_um.items()), ("", (0.0, 0.0)))
        for name, other in pixels_um.items():
            if not all(math.isclose(a, b, rel_tol=_SAME_PIXEL) for a, b in zip(sides, other, strict=True)):
                raise InputError(
                    f"{self.location / name}: has pixels of {other[1]:g} um, but {model} of {sides[1]:g} um. "
                    "Run each resolution as a series of its own."
                )
        if len(pixels_um) == sum(map(bool, self.names)):
            # Unless sections are stacked, their distance only places them, and one pixel will do.
            self._state((None if is_stacked else min(sides), *sides))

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
