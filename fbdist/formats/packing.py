"""Laying out streamline points as the export formats want them."""

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.geometry.bundle import Bundle


def packed(
    bundle: Bundle, affine: NDArray[np.float64], before: int = 0, after: int = 0
) -> NDArray[np.float32]:
    """Flat transformed points, with `before` and `after` NaN values around each streamline."""
    out = np.empty(bundle.points.size + (before + after) * len(bundle.counts), np.float32)
    _pack(bundle.points, bundle.counts, np.ascontiguousarray(affine), before, after, out)
    return out


@kernel
def _pack(
    points: NDArray[np.int32],
    counts: NDArray[np.int64],
    affine: NDArray[np.float64],
    before: int,
    after: int,
    out: NDArray[np.float32],
) -> None:
    read = written = 0
    for count in counts:
        out[written : written + before] = np.nan
        source, target = points[read : read + count], out[written + before :]
        for n in range(count):
            x, y, z = source[n, 0], source[n, 1], source[n, 2]
            for c in range(3):
                target[3 * n + c] = affine[c, 0] * x + affine[c, 1] * y + affine[c, 2] * z + affine[c, 3]
        target[3 * count : 3 * count + after] = np.nan
        read, written = read + count, written + before + 3 * count + after
