"""Ring artefacts: what a slice has in common all the way around the rotation axis."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

#: Radii are binned this many to a voxel. Each of the wedges spans 45° and the 45° opposite.
BINS_PER_VOXEL, WEDGES = 2, 4
#: The stretch of radii, in voxels, over which rings are weighed against tissue.
_EVIDENCE_SIGMA = 8


def polar_bins(y: NDArray[Any], x: NDArray[Any], bins: int) -> NDArray[np.intp]:
    """For rows and columns at these distances from the axis, in voxels: wedge × bins + radial bin."""
    wedge = np.floor(np.arctan2(y[:, None], x) * (WEDGES / np.pi)).astype(np.intp) % WEDGES
    return wedge * bins + np.rint(radii(y, x)).astype(np.intp)


def radii(y: NDArray[Any], x: NDArray[Any]) -> NDArray[np.float64]:
    """In bins."""
    return np.sqrt((y * y)[:, None] + x * x) * BINS_PER_VOXEL


def ring_profile(sums: NDArray[Any], counts: NDArray[Any], width_vox: float) -> NDArray[np.float64]:
    """The rings by radial bin, from the sums and counts of a slice's voxels by (wedge, bin).

    A running median separates rings from broad shapes and keeps steps, such as the sample's own edge. Tissue
    that happens to run around the axis differs between wedges and a ring does not, so the estimate is
    shrunk by the share of it that the wedges' disagreement explains. A clean slice is then left nearly alone.
    """
    index, seen = np.arange(sums.shape[1]), counts > 0
    window, detail = 2 * round(2 * width_vox * BINS_PER_VOXEL / 2) + 1, np.zeros(sums.shape)
    for wedge in np.flatnonzero(seen.any(axis=1)):
        at = seen[wedge]
        mean = np.interp(index, index[at], sums[wedge, at] / counts[wedge, at])
        detail[wedge] = np.where(at, mean - ndimage.median_filter(mean, window, mode="nearest"), 0)
    wedges = seen.sum(axis=0)
    usable = wedges > 1
    if not usable.any():
        return np.zeros(len(index))
    common = detail.sum(axis=0) / np.maximum(wedges, 1)
    chance = (seen * (detail - common) ** 2).sum(axis=0) / np.maximum(wedges * (wedges - 1), 1)
    power, chance = (
        ndimage.gaussian_filter1d(values * usable, _EVIDENCE_SIGMA * BINS_PER_VOXEL)
        for values in (common**2, chance)
    )
    share = np.clip(1 - np.divide(chance, power, out=np.ones_like(power), where=power > 0), 0, 1)
    return np.interp(index, index[usable], (common * share)[usable], right=0)
