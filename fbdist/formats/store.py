"""What the chunked formats share. They are read in place, through tensorstore."""

import itertools
import re
from typing import Any, ClassVar

from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files import chunked
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.formats.axes import Axes
from fbdist.formats.scan import Scan, voxel_type
from fbdist.geometry.box import Box

#: A store with larger chunks is copied first, as each block would decode far more than it needs.
_MOST_CHUNK_VOXELS = 2**24
_MOST_CHUNK_SIDE = 1024
_MOST_LOOKED_AT = 1000


class StoreScan(Scan):
    #: The files whose presence marks a folder as this format.
    markers: ClassVar[tuple[str, ...]]

    def _attach(self, array: Location, driver: str, **options: Any) -> None:
        self.array_location, self._driver, self._options = array, driver, options

    def _layout(self) -> tuple[Any, Any, Any]:
        """The array's shape, type and chunk shape."""
        return self._array.shape, self._array.dtype.numpy_dtype, self._array.chunk_layout.read_chunk.shape

    def _find_a_chunk(self, folder: Location, first: str, names: str) -> str | None:
        """The name of one. A chunk that is not found reads as zeros, so a store without any is refused."""
        if (folder / first).exists():
            return first
        if not folder.is_listable or self.selection.of_labels:
            return None  # A mask may well be empty.
        others = []
        for entry in itertools.islice(folder.files(), _MOST_LOOKED_AT):
            if re.fullmatch(names, entry.name):
                return entry.name
            others += [entry.name] * bool(re.search(r"\d", entry.name))
        if others:
            raise InputError(
                f"{folder}: none of its chunks is found. Its metadata names them like {first}, but its "
                f"files are named like {others[0]}. Unpack or rename them, or mend the separator in its "
                "metadata."
            )
        self.hollow = (
            f"{folder}: holds no chunks, so every voxel would be the same. Copy the store again; if its "
            "files are links, fetch what they point to."
        )
        self.warnings += (self.hollow,)
        return None

    def _lay_out(self, letters: str | None) -> None:
        shape, dtype, chunks = self._layout()
        self.axes = Axes(self.location, shape, letters, self.selection)
        self.shape, self.dtype = (
            self.axes.shape,
            voxel_type(self.location, dtype, self.selection.allow_complex),
        )
        chunk = Box.of(self.axes.spatial(chunks, 1))
        self.grain = chunk.clipped(Box.of(self.shape)).shape
        is_wide = self.shape[0] > 1 and max(self.grain) > _MOST_CHUNK_SIDE
        self.chunked = Box.of(self.grain).size <= _MOST_CHUNK_VOXELS and not is_wide
        self.inflation = 1 if self.chunked else 3

    @handle
    def _array(self) -> Any:
        array = chunked.open_array(self.array_location, self._driver, **self._options)
        return array.translate_to[[0] * array.ndim]

    def _read(self, box: Box) -> NDArray[Any]:
        return self.axes.arranged(
            chunked.read_foreign(self._array[self.axes.index(box)], self.array_location)
        )

    def _version(self) -> str:
        return self.array_location.identity()
