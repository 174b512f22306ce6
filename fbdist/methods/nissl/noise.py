"""The scale of gradient that a slide's noise calls for."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

#: In pixels. Beyond `MOST_SIGMA_UM`, smoothing would merge glial cells.
_SIGMAS, MOST_SIGMA_UM = (0.7, 1.0, 1.5, 2.0, 3.0, 4.0), 2.0
#: The noise's gradient energy over the tissue's: up to the first the plain derivative stays, and otherwise
#: σ grows until it is under the second.
_TOLERATED, _WANTED = 2.0, 0.25


def sigma_for_noise(patches: Sequence[NDArray[Any]], pixel_um: float) -> tuple[float, float]:
    """σ in µm, and the noise's gradient energy over the tissue's at σ = 0. Patches are (y, x)."""
    images = [
        p.astype(np.float64) for p in patches if min(p.shape) >= 32 and np.isfinite(p).all() and np.ptp(p)
    ]
    if not images:
        return 0.0, 0.0
    # The patches with most structure at the scale of cells are tissue, and the others may be glass.
    images.sort(key=lambda image: -_energy(image, 2.0))
    images = images[: math.ceil(len(images) / 3)]
    # A second difference along both axes leaves only noise, six times as strong (Immerkær 1996).
    variance = np.mean(
        [(np.abs(np.diff(np.diff(image, 2, 0), 2, 1)).mean() / 6) ** 2 * math.pi / 2 for image in images]
    )

    def ratio(sigma: float) -> float:
        noise = variance * _gain(sigma)
        return float(
            noise / max(np.mean([_energy(image, sigma) for image in images]) - noise, 1e-3 * noise, 1e-300)
        )

    sigmas = [sigma for sigma in _SIGMAS if sigma * pixel_um <= MOST_SIGMA_UM]
    if (plain := ratio(0)) <= _TOLERATED or not sigmas:
        return 0.0, plain
    return pixel_um * next((sigma for sigma in sigmas if ratio(sigma) <= _WANTED), sigmas[-1]), plain


def _squared_gradient(image: NDArray[np.float64], sigma: float) -> NDArray[np.float64]:
    return np.square(np.gradient(ndimage.gaussian_filter(image, sigma))).sum(0)


def _gain(sigma: float) -> float:
    """The mean squared gradient of white noise of variance one."""
    return float(_squared_gradient(np.pad([[1.0]], 20), sigma).sum())


def _energy(image: NDArray[np.float64], sigma: float) -> float:
    """The mean squared gradient, away from the edges."""
    margin = 1 + int(3 * sigma)
    return float(_squared_gradient(image, sigma)[margin:-margin, margin:-margin].mean())
