"""Ring artefacts: what a slice has in common all the way around the rotation axis."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

#: Radii are binned this many to a voxel. Each of the wedges spans 45° and the 45° opposite.
BINS_PER_VOXEL, WEDGES = 2, 4
#: The stretch of bins over which rings are weighed against tissue.
_EVIDENCE_SIGMA = 32
#: The running median spans this many of the widest rings.
_MEDIAN_WIDTHS = 4


def polar_bins(y: NDArray[Any], x: NDArray[Any], bins: int) -> NDArray[np.intp]:
    """For rows and columns at these distances from the axis, in voxels: wedge × bins + radial bin."""
    wedge = np.floor(np.arctan2(y[:, None], x) * (WEDGES / np.pi)).astype(np.intp) % WEDGES
    return wedge * bins + np.rint(radii(y, x)).astype(np.intp)


def radii(y: NDArray[Any], x: NDArray[Any]) -> NDArray[np.float64]:
    """In bins."""
    return np.sqrt((y * y)[:, None] + x * x) * BINS_PER_VOXEL


def ring_profiles(sums: NDArray[Any], counts: NDArray[Any], width_vox: float) -> NDArray[np.float64]:
    """The rings by (slice, radial bin), from the sums and counts of voxels by (slice, wedge, bin).

    A running median separates rings from broad shapes and keeps steps, such as the sample's own edge. Each
    frequency along z is then judged apart, as rings and tissue seldom change alike from slice to slice.
    """
    index, seen = np.arange(sums.shape[2]), counts > 0
    window, detail = 2 * round(_MEDIAN_WIDTHS * width_vox * BINS_PER_VOXEL / 2) + 1, np.zeros(sums.shape)
    for k, wedge in np.argwhere(seen.any(axis=2)):
        at = seen[k, wedge]
        span = slice(index[at][0], index[at][-1] + 1)
        mean = np.interp(index[span], index[at], sums[k, wedge, at] / counts[k, wedge, at])
        detail[k, wedge, span] = mean - ndimage.median_filter(mean, window, mode="mirror")
    detail *= seen
    rings = fft.idct(_agreed(fft.dct(detail, axis=0), np.asarray(seen.any(axis=0))), axis=0)
    found = zip(rings, np.asarray(seen.any(axis=1)), strict=True)
    return np.array([np.interp(index, index[at], ring[at]) if at.any() else 0 * ring for ring, at in found])


def _agreed(detail: NDArray[Any], seen: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The mean over wedges, shrunk the more of it their disagreement explains.

    Tissue that happens to run around the axis differs between wedges, and a ring does not. So a clean scan is
    left nearly alone.
    """
    wedges = seen.sum(axis=0)
    common = detail.sum(axis=1) / np.maximum(wedges, 1)
    chance = (seen * (detail - common[:, None]) ** 2).sum(axis=1) / np.maximum(wedges * (wedges - 1), 1)
    power, chance = (
        ndimage.gaussian_filter1d(values * (wedges > 1), _EVIDENCE_SIGMA) for values in (common**2, chance)
    )
    doubt = np.divide(chance, power, out=np.ones_like(power), where=power > 0)
    return common * np.clip(1 - doubt, 0, 1)
