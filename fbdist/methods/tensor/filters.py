"""The Gaussian filters of the structure tensor, per axis."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Shape, Triple, three

#: Below this many voxels, a sampled Gaussian's derivative is no longer the derivative of its smoothing.
_LEAST_MATCHED_SIGMA = 0.8


def radius(scale_vox: float) -> int:
    """Filters end at four standard deviations, as in SciPy."""
    return int(4 * scale_vox + 0.5)


def smoothing_taps(scale_vox: float) -> NDArray[np.float32]:
    """The centre and right half of a Gaussian that sums to one."""
    if radius(scale_vox) == 0:
        return np.ones(1, np.float32)
    half = np.exp(-0.5 * (np.arange(radius(scale_vox) + 1) / scale_vox) ** 2)
    return (half / (2 * half.sum() - half[0])).astype(np.float32)


def derivative_taps(scale_vox: float, side: float = 1.0) -> NDArray[np.float32]:
    """The centre and right half of a Gaussian derivative that gives a ramp's slope per unit length.

    A scale of zero gives the central difference.
    """
    k = np.arange(max(1, radius(scale_vox)) + 1.0)
    half = k * np.exp(-0.5 * (k / scale_vox) ** 2) if radius(scale_vox) else k
    return (half / (2 * (k * half).sum() * side)).astype(np.float32)


@dataclass(frozen=True)
class Scale:
    """The gradient scale σ and the averaging scale ρ, in the unit of `voxel`, which is (z, y, x)."""

    sigma: float
    rho: float
    voxel: Triple = (1.0, 1.0, 1.0)

    @property
    def sigma_vox(self) -> Triple:
        """σ per axis. It is widened along a coarse axis, where it would otherwise bend directions."""
        least = min(self.sigma / min(self.voxel), _LEAST_MATCHED_SIGMA)
        return three(round(max(self.sigma / side, least), 9) for side in self.voxel)

    @property
    def rho_vox(self) -> Triple:
        return three(round(self.rho / side, 9) for side in self.voxel)

    @property
    def halo(self) -> Shape:
        """How far from a voxel its tensor reaches."""
        return three(max(1, radius(s)) + radius(r) for s, r in zip(self.sigma_vox, self.rho_vox, strict=True))
