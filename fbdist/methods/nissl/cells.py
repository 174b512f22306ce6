"""The cells of a tile, the pixels near them, and white matter from the size of their clusters."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.compiled import kernel
from fbdist.methods.nissl.tissue import Flags
from fbdist.methods.thresholds import otsu_bin

_LEVELS = 256
#: The paper's white-matter mask is made on tiles of this side. Smaller tiles are pooled to it.
_MASK_TILE_UM = 200.0
#: Tiles are of two kinds only if cluster sizes differ by this factor, and by this many standard deviations.
#: Halving one normal distribution gives 2.7 deviations.
_LEAST_RATIO, _LEAST_SEPARATION = 1.7, 3.2


def between_classes(values: NDArray[Any]) -> float:
    """The value midway between Otsu's two classes. NaN if they are all equal."""
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if not low < high:
        return math.nan
    gain = (_LEVELS - 1) / (high - low)
    counts = np.bincount(((values - np.float64(low)) * gain + 0.5).astype(np.intp), minlength=_LEVELS)
    last = otsu_bin(np.arange(_LEVELS), counts)
    return low + (last + (1 + float(np.flatnonzero(counts[last + 1 :])[0])) / 2) / gain


def find_cells(tile: NDArray[Any], tissue: Flags, dark: bool) -> Flags:
    """The pixels on the cells' side of the Otsu threshold of a tile's tissue."""
    threshold = between_classes(tile[tissue])
    return (tile < threshold if dark else tile > threshold) & tissue


def cluster_pixels(cells: Flags) -> float:
    """The 95th percentile of the sizes of 8-connected clusters. NaN if there is none."""
    labels, count = ndimage.label(cells, np.ones((3, 3)))
    return float(np.quantile(np.bincount(labels[cells])[1:], 0.95)) if count else math.nan


def near_cells(cells: Flags, rho_vox: tuple[float, float]) -> Flags:
    """The pixels within ρ of a cell."""
    rows = np.arange(int(rho_vox[0]) + 1)
    half_widths = np.floor(rho_vox[1] * np.sqrt(1 - (rows / rho_vox[0]) ** 2) + 1e-9)
    return _dilate(np.ascontiguousarray(cells), np.append(half_widths, -1).astype(np.int32))


@kernel
def _dilate(cells: Flags, half_widths: NDArray[np.int32]) -> Flags:
    """Find the nearest cell in each column, then spread it along the row as far as the disc is wide there."""
    (rows, columns), far = cells.shape, len(half_widths) - 1
    apart, out = np.empty((rows, columns), np.int16), np.empty((rows, columns), np.bool_)
    last = np.full(columns, far, np.int16)
    for j in range(rows):
        for i in range(columns):
            last[i] = apart[j, i] = 0 if cells[j, i] else min(last[i] + 1, far)
    for j in range(rows - 1, -1, -1):
        for i in range(columns):
            last[i] = min(last[i] + 1, apart[j, i])
        left = right = -1
        for i in range(columns):
            left = max(left - 1, half_widths[np.uint64(last[i])])
            out[j, i] = left >= 0
        for i in range(columns - 1, -1, -1):
            right = max(right - 1, half_widths[np.uint64(last[np.uint64(i)])])
            out[j, np.uint64(i)] |= right >= 0
    return out


def white_matter(cluster_size: NDArray[Any], tissue: Flags, tile_um: float) -> tuple[Flags, bool]:
    """The tiles of tissue with small clusters, holes filled, and whether there are tiles of another kind.

    `cluster_size` is NaN where unknown. Otsu's method splits any set of values, so it would halve a
    section of white matter alone. All tissue counts if the two classes are not distinct.
    """
    unknown = np.isnan(cluster_size)
    if unknown.all():
        return tissue, False
    nearest = ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True)
    sizes = np.log(cluster_size[tuple(nearest)])
    sizes = ndimage.median_filter(sizes, min(15, 2 * int(_MASK_TILE_UM / tile_um / 2 + 0.25) + 1))
    small = tissue & (sizes < between_classes(sizes[~unknown]))
    glia, neurons = sizes[~unknown & small], sizes[~unknown & ~small]
    if not glia.size:
        return tissue, False
    spread = math.sqrt((glia.var() * glia.size + neurons.var() * neurons.size) / (glia.size + neurons.size))
    if neurons.mean() - glia.mean() < max(math.log(_LEAST_RATIO), _LEAST_SEPARATION * spread):
        return tissue, False
    return ndimage.binary_fill_holes(small) & tissue, True
