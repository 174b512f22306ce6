"""Tiles from all over a mosaic as one scan, for a first look before they are stitched."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box, three
from fbdist.geometry.samples import box_around
from fbdist.tuning.probes import probes_across

T = TypeVar("T")


class TileSample:
    """They lie in a square, so that if there are many, each is probed in its middle, the least shaded."""

    chunked = True

    def __init__(self, first: Scan, tiles: Sequence[T], opened: Callable[[T], Scan]) -> None:
        """`first` is the first of `tiles`, opened. Those of another shape are left out."""
        self._side = min(probes_across(first.shape), math.ceil(math.sqrt(len(tiles))))
        picked = np.unique(np.linspace(0, len(tiles) - 1, self._side**2).round().astype(int))
        others = (opened(tiles[n]) for n in picked[1:].tolist())
        self.scans = [first, *(scan for scan in others if scan.shape == first.shape)]
        depth, rows, columns = self._tile = first.shape
        self.location, self.shape = first.location, (depth, rows * self._side, columns * self._side)

    def read(self, box: Box) -> NDArray[Any]:
        """The box is moved into the tile that holds its middle, and cut to that tile's size."""
        (_, row, column), middle = np.divmod(np.add(box.start, box.stop) // 2, self._tile)
        scan = self.scans[(row * self._side + column) % len(self.scans)]
        return scan.read(box_around(three(middle.tolist()), box.shape, self._tile))
