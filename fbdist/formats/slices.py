"""A folder with one image file per slice."""

import hashlib
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files import identity
from fbdist.files.local import Entry
from fbdist.files.location import Location
from fbdist.formats.scan import Scan, ScanChoice, blaming
from fbdist.formats.slice_names import of_one_channel, ordered_slices
from fbdist.formats.tiff import TiffScan
from fbdist.geometry.box import Box

#: Besides the first, this many slices are opened at once. The others are checked as they are read.
_CHECKED_EARLY = 8


class SliceFolder(Scan):
    format = "a folder of slices"

    def __init__(
        self,
        location: Location,
        selection: ScanChoice,
        files: dict[str, Entry],
        names: list[str],
        open_file: Callable[[Location, ScanChoice], Scan],
    ) -> None:
        self.location, self.selection, self._open_file = location, selection, open_file
        self._each = replace(selection, dataset=None) if selection.pattern else selection
        if selection.axes == "zyx":
            self._each = replace(self._each, axes=None)
        elif channel := of_one_channel(location, names, selection.channel):
            names, self._each = channel, replace(self._each, channel=None)
        self.names, self.numbers, warnings, *_ = ordered_slices(location, names)
        entries = [files[name] for name in self.names]
        self._files = entries
        self._digest = hashlib.sha256(
            repr([(e.name, e.size, e.version) for e in entries]).encode()
        ).hexdigest()

        # A slice of another size, type or length is most likely a file of an unusual size.
        counts = Counter(entry.size for entry in entries)
        by_rarity = sorted(entries, key=lambda entry: (counts[entry.size], entry.size))
        self.model = max(entries, key=lambda entry: counts[entry.size]).name
        model = open_file(location / self.model, self._each)
        if model.shape[0] > 1:
            raise InputError(
                f"{model.location}: is a stack of {model.shape[0]} slices. Give its own path, list it in "
                "`tiles`, or keep one slice in each file."
            )
        self.shape, self.dtype = (len(entries), *model.shape[1:]), model.dtype
        self.grain, self.inflation, self.levels = model.grain, model.inflation, model.levels
        self.flat, self.corrected = model.flat, model.corrected
        self.warnings, self._is_tiff = (*warnings, *model.warnings), False
        for entry in by_rarity[:_CHECKED_EARLY]:
            self._slice(entry.name)
        self._is_tiff = isinstance(model, TiffScan)
        if model.stated:
            self._state((model.sides_um[0] and abs(model.sides_um[0]), *model.stated.voxel_um[1:]))

    def _slice(self, name: str) -> Scan:
        file = self.location / name
        with blaming(file, "TIFF"):
            image = (
                TiffScan(file, self._each, one_page=True)
                if self._is_tiff
                else self._open_file(file, self._each)
            )
        if (image.shape, image.dtype) != ((1, *self.shape[1:]), self.dtype):
            found = " × ".join(map(str, image.shape[image.shape[0] == 1 :]))
            raise InputError(
                f"{file}: is {found} of {image.dtype}, but {self.model} is {self.shape[1]} × {self.shape[2]} "
                f"of {self.dtype}. Every slice must have the same size and type; replace it."
            )
        return image

    def _read(self, box: Box) -> NDArray[Any]:
        part, names = Box((0, *box.start[1:]), (1, *box.stop[1:])), self.names[box.slices[0]]
        if len(names) == 1:
            return self._slice(names[0]).read(part)
        out = np.empty(box.shape, self.dtype)
        for k, name in enumerate(names):
            self._slice(name).fill(part, out[k : k + 1])
        return out

    def _version(self) -> str:
        return identity.of_files(self.location, self._files, self._digest)
