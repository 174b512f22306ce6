"""Mixtures of von Mises distributions of the doubled angle, fitted by expectation–maximisation."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import i0e, i1e

from fbdist.methods.nissl.godf import BIN_DEGREES, BINS

_STEPS, _FIRST_KAPPA = 60, 8.0
#: A narrower component would lie within one bin.
_MOST_KAPPA = 1000.0
_BIN_VECTORS = np.exp(2j * np.radians(np.arange(BINS) * BIN_DEGREES))


class Mixtures(NamedTuple):
    """Each is (histogram, component), and NaN where there is no such component."""

    angle_deg: NDArray[np.float64]
    #: The density is proportional to exp(κ cos 2(θ − angle)).
    kappa: NDArray[np.float64]
    #: The circular standard deviation of the angle.
    spread_deg: NDArray[np.float64]
    share: NDArray[np.float64]


def fit_mixtures(histograms: NDArray[Any], peaks: NDArray[Any]) -> Mixtures:
    """`histograms` are (histogram, bin). A component starts from each of `peaks` that is not NaN."""
    present = np.isfinite(peaks)
    counts = (histograms / histograms.sum(1, np.float64, keepdims=True))[:, None]
    mean, kappa, share = (
        np.exp(2j * np.radians(np.nan_to_num(peaks))),
        np.full(peaks.shape, _FIRST_KAPPA),
        1.0 * present,
    )
    for _ in range(_STEPS):
        cosines = (mean.conj()[..., None] * _BIN_VECTORS).real
        density = (share / i0e(kappa))[..., None] * np.exp(np.maximum(kappa[..., None] * (cosines - 1), -600))
        owned = counts * density / density.sum(1, keepdims=True)
        share, total = owned.sum(-1), (owned * _BIN_VECTORS).sum(-1)
        mean, kappa = np.exp(1j * np.angle(total)), _kappa_of(np.abs(total) / share.clip(1e-300))
    spread = np.degrees(np.sqrt(-2 * np.log(_length_of(kappa)))) / 2
    found = np.degrees(np.angle(mean)) / 2 % 180, kappa, spread, share
    return Mixtures(*(np.where(present, values, np.nan) for values in found))


def _length_of(kappa: NDArray[np.float64]) -> NDArray[np.float64]:
    return i1e(kappa) / i0e(kappa)


def _kappa_of(length: NDArray[np.float64]) -> NDArray[np.float64]:
    """The estimate of Banerjee et al. (2005), after one step of Newton's method."""
    length = length.clip(1e-6, 1 - 0.5 / _MOST_KAPPA)
    kappa = length * (2 - length**2) / (1 - length**2)
    found = _length_of(kappa)
    return kappa - (found - length) / (1 - found / kappa - found**2)
