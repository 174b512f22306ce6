"""The scan after `denoise`, `rings` or `stripes`, for a result that holds no copy of it."""

from typing import Any

from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape, three
from fbdist.scenes.sources import Sources
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import SUFFIX, Layer

_SIDE = 128


class FilteredScan(Layer):
    """Reads as the copy would, by filtering the input again."""

    def __init__(self, folder: ResultFolder) -> None:
        scan = Sources(folder).scan
        super().__init__(folder / f"volume{SUFFIX}", scan.grid, scan.encoding)
        self._volume = scan.levels[0]

    @property
    def stored_chunk(self) -> Shape:
        return three(min(n, _SIDE) for n in self.grid.shape)

    def read(self, box: Box) -> NDArray[Any]:
        return self._volume.read(box)
