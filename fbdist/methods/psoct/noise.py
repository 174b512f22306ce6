"""Learning a scan's noise and range of birefringence from a sample of its pixels.

Two views measure four numbers and the fit takes three, so the residuals tell how noisy the maps are.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from fbdist.methods.field import FRACTION_UNIT
from fbdist.methods.psoct.fit import HEADROOM, Expectation, fit_axes
from fbdist.methods.simd import Floats

_GROUPS, _LEAST_PIXELS = 8, 64


def expectation_of(samples: Floats, frames: NDArray[Any]) -> Expectation:
    """`samples` are (view, 2, pixel): apparent birefringence and angle."""
    samples = samples[:, :, np.isfinite(samples).all((0, 1)) & (samples[:, 0] > 0).any(0)]
    if not samples.size:
        return Expectation()
    apparent = samples[:, 0].clip(0).astype(np.float64)
    brightest = float(np.percentile(apparent.max(0), 99.5))
    expected = Expectation(ceiling=2 * HEADROOM * brightest)
    if samples.shape[2] < _LEAST_PIXELS:
        return expected
    for _ in range(3):
        maps = fit_axes(list(samples[:, :, None, None]), frames, expected).maps
        cost = (maps["residual"].ravel() / FRACTION_UNIT) ** 2 * (apparent**2).sum(0)
        noise = _noise(apparent.mean(0), cost / chdtri(2 * len(frames) - 3, 0.5))
        ceiling = HEADROOM * max(brightest, float(np.percentile(maps["birefringence"], 90)))
        expected = Expectation(*noise, ceiling)
    return expected


def _noise(brightness: NDArray[np.float64], variance: NDArray[np.float64]) -> tuple[float, float]:
    """The mix of constant and proportional noise that fits the median variance of pixels, dark to bright."""
    groups = np.array_split(np.argsort(brightness, kind="stable"), _GROUPS)
    power = np.array([np.median(brightness[group]) ** 2 for group in groups])
    # A residual that was stored as zero may have been up to half a unit.
    found = np.array([np.median(variance[group]) for group in groups]) + power * (0.2 / FRACTION_UNIT) ** 2
    knees = power[-1] * np.logspace(-5, 2, 29)
    misfit = np.log(found / (knees[:, None] + power))
    best = int(np.argmin(misfit.var(1)))
    share = np.exp(misfit[best].mean())
    return float(np.sqrt(share * knees[best])), float(np.sqrt(share))
