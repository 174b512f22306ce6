"""Telling the constant frame around a scan's data from the data."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: How far `padded_voxels` looks, in rows and columns.
REACH = 2
_LEAST_FILL, _LEAST_SOLID, _LEAST_STEP = 0.3, 0.9, 0.5


def is_frame(rows: NDArray[Any], value: float) -> bool:
    """Whether `value` frames the data, judging by the same rows (slice, row, x) of several slices.

    A field of view is solid, large, the same in every slice, and ends in a step. Fibres on a flat background
    are none of these, and their edges are what shows their direction.
    """
    data = np.isfinite(rows) & (rows != value)
    present = data.any(axis=2)
    first, last = data.argmax(axis=2), data.shape[2] - 1 - data[..., ::-1].argmax(axis=2)
    is_prism = (present == present[0]).all() and max(
        np.ptp(first, axis=0).max(), np.ptp(last, axis=0).max()
    ) <= 1
    if (
        not is_prism
        or data.mean() < _LEAST_FILL
        or data.sum() < _LEAST_SOLID * (last - first + 1)[present].sum()
    ):
        return False
    height = np.abs(rows.astype(np.float64) - value)
    edges = [
        np.take_along_axis(height, end[..., None], 2)[present & (end != face)]
        for end, face in ((first, 0), (last, data.shape[2] - 1))
    ]
    rim, inside = np.concatenate(edges), height[data]
    return bool(rim.size and np.ptp(inside) > 0 and rim.mean() >= _LEAST_STEP * inside.mean())


def padded_voxels(voxels: NDArray[Any], value: float) -> NDArray[np.bool_]:
    """The voxels in any 3 × 3 square of a slice that holds only `value`. A lone one is data."""
    found = voxels == value
    if found.any():
        for combine in (np.logical_and, np.logical_or):
            for axis in (1, 2):
                before, after = np.moveaxis(found.copy(), axis, 0), np.moveaxis(found, axis, 0)
                combine(after[1:], before[:-1], out=after[1:])
                combine(after[:-1], before[1:], out=after[:-1])
    return found
