"""Turning FODs and directions by a transform's local derivative."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Shape
from fbdist.methods import harmonics

Doubles = NDArray[np.float64]


def reoriented(fods: NDArray[Any], matrices: Doubles) -> Doubles:
    """FODs (n, coefficient) with each direction d moved to `matrix @ d`, and their integrals unchanged.

    An FOD is split into weighted lobes, and these are turned and summed again (Raffelt et al. 2012).
    """
    lmax = harmonics.lmax_of(fods.shape[1])
    directions, lobe = harmonics.hemisphere(max(300, 4 * fods.shape[1])), lobe_factors(lmax)
    weights = fods / lobe @ np.linalg.pinv(harmonics.basis(directions, lmax))
    sums = np.zeros(fods.shape)
    _add_weighted(directions, weights, np.array(matrices, order="C"), lmax, sums)
    return sums @ harmonics.from_moments(lmax).T * lobe


def lobe_factors(lmax: int) -> Doubles:
    """What scales each coefficient of one direction to make the narrowest lobe that is nowhere negative.

    That lobe is the square of a Legendre polynomial with its two outermost roots divided out.
    """
    roots = legendre.leggauss(lmax // 2 + 2)[0][1:-1]
    orders = np.arange(0, lmax + 1, 2)
    factors = legendre.legfromroots(np.repeat(roots, 2))[::2] / (2 * orders + 1)
    return np.repeat(factors / factors[0], 2 * orders + 1)


class FodSums:
    """Sums of the harmonics of directions, each turned by the matrix (3, 3) of the bin that it falls in."""

    def __init__(self, matrices: NDArray[Any], lmax: int) -> None:
        self._matrices, self._lmax = np.array(matrices, order="C"), lmax
        self._sums = np.zeros((len(matrices), harmonics.coefficient_count(lmax)))

    def add(
        self,
        directions: NDArray[np.int16],
        bins: NDArray[np.intp],
        cell: Shape,
        weights: NDArray[np.float32] | None = None,
    ) -> None:
        """`bins` holds the bin of each cell of stored directions (3, z, y, x), or −1 for none."""
        weights = np.zeros((0, 0, 0), np.float32) if weights is None else np.ascontiguousarray(weights)
        _add_binned(
            np.ascontiguousarray(directions), weights, bins, cell, self._matrices, self._lmax, self._sums
        )

    @property
    def sums(self) -> Doubles:
        return self._sums @ harmonics.from_moments(self._lmax).T


@step
def _add(a: float, b: float, c: float, weight: float, matrix: Doubles, lmax: int, sums: Doubles) -> None:
    """Add the moments of one turned direction, in the order of `harmonics.moment_powers`."""
    x = matrix[0, 0] * a + matrix[0, 1] * b + matrix[0, 2] * c
    y = matrix[1, 0] * a + matrix[1, 1] * b + matrix[1, 2] * c
    z = matrix[2, 0] * a + matrix[2, 1] * b + matrix[2, 2] * c
    scale = 1 / math.sqrt(x * x + y * y + z * z)
    x, y, z = x * scale, y * scale, z * scale
    real, imaginary = weight, 0.0
    up = down = (len(sums) - lmax // 2 - 1) // 2  # where the moments of m = 0 start
    for m in range(lmax + 1):
        count, height = (lmax - m - m % 2) // 2 + 1, z if m % 2 else 1.0
        down -= count if m else 0
        for k in range(count):
            sums[up + k] += real * height
            sums[down + k] += imaginary * height
            height *= z * z
        up += count
        real, imaginary = real * x - imaginary * y, real * y + imaginary * x


@kernel
def _add_weighted(directions: Doubles, weights: Doubles, matrices: Doubles, lmax: int, sums: Doubles) -> None:
    for n in range(len(weights)):
        for d in range(len(directions)):
            _add(
                directions[d, 0],
                directions[d, 1],
                directions[d, 2],
                weights[n, d],
                matrices[n],
                lmax,
                sums[n],
            )


@kernel
def _add_binned(
    directions: NDArray[np.int16],
    weights: NDArray[np.float32],
    bins: NDArray[np.intp],
    cell: Shape,
    matrices: Doubles,
    lmax: int,
    sums: Doubles,
) -> None:
    _, depth, rows, columns = directions.shape
    for k in range(depth):
        for j in range(rows):
            row = bins[k // cell[0], j // cell[1]]
            for i in range(columns):
                x, y, z = directions[0, k, j, i], directions[1, k, j, i], directions[2, k, j, i]
                if (x | y | z) != 0 and row[i // cell[2]] >= 0:
                    n, weight = row[i // cell[2]], np.float64(weights[k, j, i]) if weights.size else 1.0
                    _add(float(x), float(y), float(z), weight, matrices[n], lmax, sums[n])
