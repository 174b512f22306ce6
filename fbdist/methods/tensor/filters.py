"""The Gaussian filters of the structure tensor, per axis."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Shape, Triple, three

#: Below this many voxels, a sampled Gaussian's derivative is no longer the derivative of its smoothing.
_LEAST_MATCHED_SIGMA = 0.8


def radius(scale_vox: float, truncate: float = 4) -> int:
    """Filters end at `truncate` standard deviations, as in SciPy."""
    return int(truncate * scale_vox + 0.5)


def smoothing_taps(scale_vox: float, truncate: float = 4) -> NDArray[np.float32]:
    """The centre and right half of a Gaussian that sums to one."""
    if radius(scale_vox, truncate) == 0:
        return np.ones(1, np.float32)
    half = np.exp(-0.5 * (np.arange(radius(scale_vox, truncate) + 1) / scale_vox) ** 2)
    return (half / (2 * half.sum() - half[0])).astype(np.float32)


def derivative_taps(scale_vox: float, side: float = 1.0, truncate: float = 4) -> NDArray[np.float32]:
    """The centre and right half of a Gaussian derivative that gives a ramp's slope per unit length.

    A scale of zero gives the central difference.
    """
    k = np.arange(max(1, radius(scale_vox, truncate)) + 1.0)
    half = k * np.exp(-0.5 * (k / scale_vox) ** 2) if radius(scale_vox, truncate) else k
    return (half / (2 * (k * half).sum() * side)).astype(np.float32)


@dataclass(frozen=True)
class Scale:
    """The gradient scale σ and the averaging scale ρ, in the unit of `voxel`, which is (z, y, x)."""

    sigma: float
    rho: float
    voxel: Triple = (1.0, 1.0, 1.0)
    truncate: float = 4
    #: The standard deviation of the microscope's own blur along each axis, if it is known.
    blur: Triple | None = None

    @property
    def sigma_vox(self) -> Triple:
        """σ per axis. It is widened along a coarse axis, where it would otherwise bend directions.

        With `blur`, the sharper axes are smoothed more, until all are equally blurred.
        """
        least = min(self.sigma / min(self.voxel), _LEAST_MATCHED_SIGMA)
        sigmas = [max(self.sigma / side, least) for side in self.voxel]
        if self.blur:
            total = max(map(math.hypot, np.multiply(sigmas, self.voxel), self.blur))
            sigmas = [
                math.sqrt(total**2 - b**2) / side for b, side in zip(self.blur, self.voxel, strict=True)
            ]
        return three(round(sigma, 9) for sigma in sigmas)

    @property
    def rho_vox(self) -> Triple:
        return three(round(self.rho / side, 9) for side in self.voxel)

    @property
    def window_radius(self) -> Shape:
        return three(radius(rho, self.truncate) for rho in self.rho_vox)

    @property
    def halo(self) -> Shape:
        """How far from a voxel its tensor reaches."""
        axes = zip(self.sigma_vox, self.window_radius, strict=True)
        return three(max(1, radius(sigma, self.truncate)) + far for sigma, far in axes)

    def taps(self, axis: int) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.float32]]:
        """The gradient's smoothing and derivative, which are equally long, and the window."""
        sigma, cut = self.sigma_vox[axis], self.truncate
        derive = derivative_taps(sigma, self.voxel[axis] / min(self.voxel), cut)
        smooth = smoothing_taps(sigma, cut)
        return np.pad(smooth, (0, len(derive) - len(smooth))), derive, smoothing_taps(self.rho_vox[axis], cut)
