"""What the chunked formats share. They are read in place, through tensorstore."""

from typing import Any, ClassVar

from numpy.typing import NDArray

from fbdist.files import chunked
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.formats.axes import Axes
from fbdist.formats.scan import Scan, voxel_type
from fbdist.geometry.box import Box

#: A store with larger chunks is copied first, as each block would decode far more than it needs.
_MOST_CHUNK_VOXELS = 2**24
_MOST_CHUNK_SIDE = 1024


class StoreScan(Scan):
    #: The files whose presence marks a folder as this format.
    markers: ClassVar[tuple[str, ...]]

    def _attach(self, array: Location, driver: str, **options: Any) -> None:
        self.array_location, self._driver, self._options = array, driver, options

    def _lay_out(self, letters: str | None) -> None:
        self.axes = Axes(self.location, self._array.shape, letters, self.selection)
        self.shape = self.axes.shape
        self.dtype = voxel_type(self.location, self._array.dtype.numpy_dtype, self.selection.allow_complex)
        chunk = Box.of(self.axes.spatial(self._array.chunk_layout.read_chunk.shape, 1))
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
