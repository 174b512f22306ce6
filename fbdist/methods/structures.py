"""Exact sums over the voxels of each structure."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel


@kernel
def add_directions(codes: NDArray[np.uint16], vectors: NDArray[np.int16], sums: NDArray[np.int64]) -> None:
    """To each code's row: the number of stored directions (3, n), and their xx, xy, xz, yy, yz and zz."""
    for n in range(len(codes)):
        x, y, z = np.int64(vectors[0, n]), np.int64(vectors[1, n]), np.int64(vectors[2, n])
        if codes[n] and (x | y | z):
            row = codes[n]
            sums[row, 0] += 1
            sums[row, 1] += x * x
            sums[row, 2] += x * y
            sums[row, 3] += x * z
            sums[row, 4] += y * y
            sums[row, 5] += y * z
            sums[row, 6] += z * z


@kernel
def add_values(codes: NDArray[np.uint16], values: NDArray[Any], sums: NDArray[np.int64]) -> None:
    for n in range(len(codes)):
        sums[codes[n]] += values[n]
