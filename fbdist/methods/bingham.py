"""The Bingham distribution of axes, and the dispersion indices of Tariq et al. 2016.

About its mean axis z the density is exp(−narrow·x² − wide·y²), with narrow ≥ wide ≥ 0. The likelihood
depends on a sample only through its scatter matrix, the mean of d·dᵀ. An FOD holds that matrix exactly
in its orders 0 and 2, so the fit owes nothing to lmax or to ringing.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]

#: Spreads under 0.2° are within the rounding of float32 coefficients.
_LEAST_VARIANCE = 1e-5
_NODES, _WEIGHTS = (part[12:] for part in np.polynomial.legendre.leggauss(24))
_NEWTON_STEPS = 5
_CELLS_AT_ONCE = 2048


class Bingham(NamedTuple):
    #: (..., 3): the mean axis.
    axis: Doubles
    #: The concentrations: κ and κ − β in Tariq et al.
    narrow: Doubles
    wide: Doubles

    @property
    def odi(self) -> Doubles:
        """The total orientation dispersion index: 0 for parallel fibres, 1 for isotropic ones."""
        return 2 / np.pi * np.arctan2(1, np.sqrt(self.narrow * self.wide))

    @property
    def in_plane_odi(self) -> Doubles:
        """The index in the plane of most spread. It is the only one that a 2D section has."""
        return 2 / np.pi * np.arctan2(1, self.wide)

    @property
    def da(self) -> Doubles:
        """The dispersion anisotropy: 0 for a round spread, 1 for a flat fan."""
        return 2 / np.pi * np.arctan2(self.narrow - self.wide, self.wide)


def fit_scatter(scatter: Doubles) -> Bingham:
    """The maximum-likelihood fit to each scatter matrix (..., 3, 3), whose trace must be above zero."""
    values, vectors = np.linalg.eigh(scatter)
    variances = np.maximum(values / values.sum(-1, keepdims=True), _LEAST_VARIANCE).reshape(-1, 3)
    found = np.empty((2, len(variances)))
    for start in range(0, len(variances), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        found[:, part] = _concentrations(*variances[part].T)
    narrow, wide = found.reshape(2, *values.shape[:-1])
    return Bingham(vectors[..., 2], np.maximum(narrow, wide), wide)


def scatter_of(fod: NDArray[Any]) -> Doubles:
    """The scatter matrices (..., 3, 3) of FODs (coefficient, ...) of lmax 2 or more, times the density."""
    c = np.asarray(fod[:6], np.float64)
    density, unit = c[0] * math.sqrt(4 * math.pi), math.sqrt(4 * math.pi / 15)
    xy, yz, xz, half_gap = unit * c[1], -unit * c[2], -unit * c[4], unit * c[5]
    zz = (density + c[3] * math.sqrt(16 * math.pi / 5)) / 3
    xx, yy = (density - zz) / 2 + half_gap, (density - zz) / 2 - half_gap
    return np.stack([xx, xy, xz, xy, yy, yz, xz, yz, zz], -1).reshape(*c.shape[1:], 3, 3)


def dispersion(fod: NDArray[Any], flat: bool = False) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """ODI and DA of FODs (coefficient, ...); zero for an empty one. With `flat`, ODI is the in-plane one."""
    odi, da = np.zeros(fod.shape[1:], np.float32), np.zeros(fod.shape[1:], np.float32)
    filled = fod[0] > 0
    fit = fit_scatter(scatter_of(fod[:6, filled]))
    odi[filled], da[filled] = fit.in_plane_odi if flat else fit.odi, fit.da
    return odi, da


def _concentrations(least: Doubles, middle: Doubles, most: Doubles) -> tuple[Doubles, Doubles]:
    """Newton's method, from the answer that is exact both for a sharp and for a uniform distribution."""
    narrow, wide = 0.5 / least - 0.5 / most, 0.5 / middle - 0.5 / most
    for _ in range(_NEWTON_STEPS):
        x2, y2, x4, x2y2, y4 = _moments(narrow[:, None], wide[:, None])
        a, b, c = x4 - x2 * x2, x2y2 - x2 * y2, y4 - y2 * y2
        dx, dy, determinant = x2 - least, y2 - middle, a * c - b * b
        narrow = np.maximum(narrow + (c * dx - b * dy) / determinant, narrow / 4)
        wide = np.maximum(wide + (a * dy - b * dx) / determinant, wide / 4)
    return narrow, wide


def _moments(narrow: Doubles, wide: Doubles) -> list[Doubles]:
    """The means of x², y², x⁴, x²y² and y⁴. Each ring about the x axis integrates to Bessel functions."""
    from scipy.special import i0e, i1e

    x2 = _NODES**2 * (20 / np.maximum(narrow, 20))  # beyond that the density is under exp(−20)
    half_ring, weights = (1 - x2) / 2, _WEIGHTS * np.exp(-narrow * x2)
    argument = np.maximum(wide * half_ring, 1e-12)
    i0, i1 = i0e(argument), i1e(argument)
    y2, y4 = half_ring * (i0 - i1), half_ring**2 * (2 * (i0 - i1) - i1 / argument)
    total = (weights * i0).sum(-1)
    return [(weights * term).sum(-1) / total for term in (x2 * i0, y2, x2 * x2 * i0, x2 * y2, y4)]
