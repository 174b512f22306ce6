"""Telling tissue from glass, on an overview whose pixels ("patches") are about one glial cell wide.

Closing and opening the overview removes cells and small holes, and leaves the background. A patch holds a
cell if it stands out from the background, and tissue is where cells are. A step in the background beside a
bare area is an edge, which the tensor would take for a fibre. No test rests on the brightness of glass, so
neither uneven stain nor a scanner's black or white fill matters.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Pair = tuple[int, int]
Image = NDArray[np.float32]
Flags = NDArray[np.bool_]

PATCH_UM = 5.0
#: Half the side of the square that no cell or row of cells fills.
_BACKGROUND_UM = 20.0
#: Half the side of the square in which tissue has cells, and the least share of it that they take.
_GAP_UM, _LEAST_CELL_SHARE = 100.0, 0.005
#: A cell or an edge stands out by this share of the cells' contrast, and this many deviations of noise.
_LEAST_CONTRAST, _LEAST_DEVIATIONS = 0.15, 6.0
#: At this many ρ from an edge, about 1% of its weight in the tensor is left.
_EDGE_RHOS = 3.0


class Stain(NamedTuple):
    """How the cells of a section look."""

    dark: bool
    #: By how much a patch must differ from the background to count, in the scan's own values.
    least_step: float


def pixel_noise(samples: Iterable[NDArray[Any]]) -> float:
    """The standard deviation of noise, from the median difference between neighbouring pixels."""
    steps = np.concatenate([np.abs(np.diff(sample.astype(np.float64))).ravel() for sample in samples])
    steps = steps[np.isfinite(steps)]
    return float(np.median(steps)) / (0.6745 * math.sqrt(2)) if steps.size else 0.0


@dataclass(frozen=True)
class TissueFinder:
    #: The sides (y, x) of a patch.
    patch_um: tuple[float, float]
    rho_um: float

    def _patches(self, length_um: float) -> NDArray[np.int64]:
        return np.maximum(1, np.rint(length_um / np.array(self.patch_um))).astype(np.int64)

    def _square(self, half_side_um: float) -> list[int]:
        return (2 * self._patches(half_side_um) + 1).tolist()

    @property
    def halo(self) -> Pair:
        """How many patches away a patch's class can be decided."""
        margin = self._patches(_EDGE_RHOS * self.rho_um) + 1
        rows, columns = (8 * self._patches(_BACKGROUND_UM) + margin + 3 * self._patches(_GAP_UM)).tolist()
        return rows, columns

    def _depths(self, overview: Image, dark: bool) -> tuple[Image, Image]:
        """How far each patch stands out as a cell does, and the background."""
        values, square = np.where(np.isfinite(overview), overview, 0), self._square(_BACKGROUND_UM)
        values = values if dark else -values
        background = ndimage.grey_opening(ndimage.grey_closing(values, square), square)
        return background - values, background

    def stain(self, windows: Callable[[], Iterable[Image]], noise: float, dark: bool | None) -> Stain:
        """From windows that cover a section's overview. `noise` is the standard deviation of a patch."""
        if dark is None:
            # Cells are the minority, so they stray farther from the local mean than what lies between them.
            balance = 0.0
            for window in windows():
                values = np.where(np.isfinite(window), window, 0).astype(np.float64)
                stray = values - ndimage.uniform_filter(values, self._square(_BACKGROUND_UM))
                balance += float((stray * np.abs(stray)).sum())
            dark = balance <= 0
        floor, squares, cubes = _LEAST_DEVIATIONS * noise, 0.0, 0.0
        for window in windows():
            depths = self._depths(window, dark)[0]
            depths = depths[depths > floor].astype(np.float64)
            squares, cubes = squares + float((depths**2).sum()), cubes + float((depths**3).sum())
        return Stain(dark, max(floor, _LEAST_CONTRAST * cubes / squares if squares else 0.0))

    def classify(self, overview: Image, stain: Stain) -> tuple[Flags, Flags]:
        """Which patches are tissue that is clear of any edge, and which may hold part of a cell."""
        depths, background = self._depths(overview, stain.dark)
        steps = ndimage.morphological_gradient(background, 3) > stain.least_step
        plain = ~steps & (np.abs(depths) <= stain.least_step)
        bare = ndimage.minimum_filter(plain, self._square(_BACKGROUND_UM))
        edges = steps & ndimage.maximum_filter(bare, self._square(2 * _BACKGROUND_UM)) | ~np.isfinite(
            overview
        )
        clear = ~ndimage.maximum_filter(edges, self._square(_EDGE_RHOS * self.rho_um))
        cells, gap = (depths > stain.least_step) & clear, self._square(_GAP_UM)
        count = cells.astype(np.int32)
        for axis, side in enumerate(gap):
            count = ndimage.correlate1d(count, np.ones(side), axis)
        cells &= count >= _LEAST_CELL_SHARE * math.prod(gap)  # or else it is dust
        around = ndimage.maximum_filter(cells, gap)
        tissue = ndimage.minimum_filter(around, self._square(max(0, _GAP_UM - 2 * self.rho_um))) & clear
        return tissue, ndimage.maximum_filter(cells, 3) & tissue
