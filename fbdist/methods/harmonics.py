"""Real even spherical harmonics in MRtrix3's basis (Tournier et al. 2019).

Coefficient l(l + 1)/2 + m belongs to order l and degree m. Each harmonic is a polynomial in z times
Re (x + iy)^m for m ≥ 0, or times Im (x + iy)^|m| for m < 0. The products z^k Re (x + iy)^m and
z^k Im (x + iy)^m, here called moments, therefore span the same space and need no trigonometry.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from numpy.typing import NDArray


def coefficient_count(lmax: int) -> int:
    return (lmax + 1) * (lmax + 2) // 2


def lmax_of(count: int) -> int:
    return (math.isqrt(8 * count + 1) - 3) // 2


def moment_powers(lmax: int) -> list[tuple[int, int]]:
    """The (m, k) of each moment, in order. A negative m stands for the imaginary part."""
    return [(m, k) for m in range(-lmax, lmax + 1) for k in range(abs(m) % 2, lmax - abs(m) + 1, 2)]


@functools.cache
def from_moments(lmax: int) -> NDArray[np.float64]:
    """The matrix that takes moments to harmonics."""
    powers = moment_powers(lmax)
    matrix = np.zeros((len(powers), len(powers)))
    for order in range(0, lmax + 1, 2):
        legendre = Legendre.basis(order).convert(kind=Polynomial)
        for m in range(-order, order + 1):
            ratio = math.factorial(order - abs(m)) / math.factorial(order + abs(m))
            norm = (-1) ** abs(m) * math.sqrt((2 if m else 1) * (2 * order + 1) / (4 * math.pi) * ratio)
            polynomial = legendre.deriv(abs(m)).coef
            for k in range(abs(m) % 2, len(polynomial), 2):
                matrix[order * (order + 1) // 2 + m, powers.index((m, k))] = norm * polynomial[k]
    return matrix


def basis(directions_xyz: NDArray[np.floating[Any]], lmax: int) -> NDArray[np.float64]:
    """The harmonics (..., coefficient) at unit directions (..., 3)."""
    x, y, z = np.moveaxis(np.asarray(directions_xyz, np.float64), -1, 0)
    turns = [(x + 1j * y) ** m for m in range(lmax + 1)]
    moments = [z**k * (turns[m].real if m >= 0 else turns[-m].imag) for m, k in moment_powers(lmax)]
    return np.stack(moments, -1) @ from_moments(lmax).T


def hemisphere(count: int) -> NDArray[np.float64]:
    """Evenly spread unit vectors (count, 3) with z > 0, on a Fibonacci spiral."""
    n = np.arange(count) + 0.5
    z, azimuth = n / count, n * np.pi * (3 - np.sqrt(5))
    return np.stack([np.sqrt(1 - z * z) * np.cos(azimuth), np.sqrt(1 - z * z) * np.sin(azimuth), z], -1)


def moving_matrix(linear: NDArray[np.float64], lmax: int) -> NDArray[np.float64]:
    """As `rotation_matrix`, for a matrix that may shear. The FOD keeps its integral."""
    samples = hemisphere(16 * coefficient_count(lmax))
    moved = samples @ linear.T
    moved /= np.linalg.norm(moved, axis=1, keepdims=True)
    return np.linalg.lstsq(basis(samples, lmax), basis(moved, lmax), rcond=None)[0].T.astype(np.float64)


def rotation_matrix(rotation: NDArray[np.float64], lmax: int) -> NDArray[np.float64]:
    """M such that `M @ coefficients` is the FOD with each direction d moved to `rotation @ d`.

    The rotation may mirror.
    """
    if np.array_equal(rotation, np.eye(3)):
        return np.eye(coefficient_count(lmax))
    samples = hemisphere(4 * coefficient_count(lmax))
    matrix = np.linalg.lstsq(basis(samples @ rotation.T, lmax), basis(samples, lmax), rcond=None)[0]
    return np.where(np.abs(matrix) < 1e-7, 0.0, matrix)
