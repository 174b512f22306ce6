"""What the formats share that store one array in C order, as it is or as one compressed stream."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.overlap import waiting
from fbdist.formats.axes import Axes
from fbdist.formats.packed import Packed
from fbdist.formats.rows import read_rows
from fbdist.formats.scan import Scan, truncated, voxel_type
from fbdist.geometry.box import Box

#: Deflate cannot shrink anything further.
_BEST_COMPRESSION = 1032
#: Where slices are not the slowest axis, a pass over the file takes this many.
_SLICES_A_PASS = 256


class BinaryScan(Scan):
    def _lay_out(
        self,
        data: Location | Packed,
        offset: int,
        sizes: Sequence[int],
        dtype: Any,
        letters: str | None,
        are_final: bool = False,
    ) -> None:
        """`offset` counts unpacked bytes; at -1, the array ends with the file.

        Final letters obey `axes` already.
        """
        self.data, self.stored = data, np.dtype(dtype)
        self.axes = Axes(
            self.location, sizes, letters, replace(self.selection, axes=None) if are_final else self.selection
        )
        self.shape, self.sequential = self.axes.shape, isinstance(data, Packed)
        self.dtype = voxel_type(self.location, dtype, self.selection.allow_complex)
        order = [letter for letter in self.axes.letters if letter in "zyx"]
        self.row_axis = self.axes.letters.index(order[-2])
        self.inflation = 5 if self.axes.is_colour else self.inflation
        if "z" in order[1:]:
            self.grain = min(self.shape[0], _SLICES_A_PASS), 1, 1
        file = data.location if isinstance(data, Packed) else data
        if (entry := file.stat()) is None:
            raise InputError(f"{self.location}: its voxels are in {file}, which is missing. Copy it too.")
        self.parts += (file,) * (file != self.location)
        length = math.prod(self.axes.sizes) * self.stored.itemsize
        self.offset = max(0, entry.size - length) if offset < 0 else offset
        #: How many bytes follow the array.
        self.surplus = entry.size - self.offset - length
        least = self.offset + length
        if isinstance(data, Packed):
            least = least // _BEST_COMPRESSION if data.codec == "deflate" else 0
        if entry.size < least:
            raise truncated(file, entry.size, least)

    def _read(self, box: Box) -> NDArray[Any]:
        sizes, index = self.axes.sizes, self.axes.index(box)
        first = np.ravel_multi_index([i.start if isinstance(i, slice) else i for i in index], sizes)
        start = int(first - first % math.prod(sizes[self.row_axis + 1 :])) * self.stored.itemsize
        if isinstance(self.data, Packed):
            with self.data.reading(self.offset + start) as file:
                taken = read_rows(file, self.offset, sizes, self.stored, index, self.row_axis)
        else:
            with self.data.open() as file, waiting():
                taken = read_rows(file, self.offset, sizes, self.stored, index, self.row_axis)
        return self.axes.arranged(taken)


def beside(header: Location, name: str) -> Location:
    """A file that a header names. A path from the machine that wrote it counts by its last part."""
    name = name.strip().replace("\\", "/")
    # A header may not send the reader to another server, nor from a server to this machine.
    if "://" not in name and (header.is_local or not name.startswith(("/", "~"))):
        named = Location.parse(name, header.parent)
        if named.exists():
            return named
    return header.parent / name.rpartition("/")[2]
