"""How sparsely the gradient and the tensor may be sampled, and what each gradient then counts in a window."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbdist.files.handles import handle
from fbdist.geometry.box import Shape, three
from fbdist.methods.tensor.filters import Scale, smoothing_taps

#: The spacing of gradients, in units of 1 / √(2/σ² + 1/ρ²), which sets how much their products alias.
_GRADIENT_SPACING = 1.46
#: Linear interpolation errs in proportion to (stride² − 1) / (ρ² + σ²/6). This much is 0.5° in real scans.
_TENSOR_SPACING = 0.22
#: From this ρ on, the stride is at least 2: cubic interpolation still keeps to 0.5°.
_LEAST_HALVED_RHO = 3
#: Up to this, the shares of voxels in a sample add up exactly in float32.
_MOST_STRIDE = 12
#: Filters that end sooner let too much fine detail through.
_LEAST_TRUNCATE = 4
#: Further samples by a face, at these multiples of the spacing from it.
_BY_A_FACE = (0, 0.3, 0.6, 1, 1.5, 2, 2.5)

Indices = NDArray[np.int64]


def sparse_stride(scales: Sequence[Scale], shape: Shape) -> Shape:
    """The stride at which the finest of the scales can still be interpolated."""

    def along(scale: Scale, axis: int) -> int:
        sigma, rho = scale.sigma_vox[axis], scale.rho_vox[axis]
        most = math.sqrt(1 + _TENSOR_SPACING * (rho**2 + sigma**2 / 6))
        most = max(most, 2) if rho >= _LEAST_HALVED_RHO else most
        return max(1, int(min(most, rho, _MOST_STRIDE, shape[axis] / 2)))

    return three(min(along(scale, axis) for scale in scales) for axis in range(3))


def gradient_spacing(scale: Scale, shape: Shape, with_holes: bool = False) -> Shape:
    """Around a hole the gradients fade within about half of σ, which needs closer samples."""

    def along(sigma: float, rho: float, length: int) -> int:
        if not sigma or not rho or scale.truncate < _LEAST_TRUNCATE:
            return 1
        sigma /= 2 if with_holes else 1
        most = _GRADIENT_SPACING / math.sqrt(2 / sigma**2 + 1 / rho**2)
        return max(1, int(min(most, rho, length / 8)))

    return three(map(along, scale.sigma_vox, scale.rho_vox, shape))


@dataclass(frozen=True)
class Quadrature:
    """The window along one axis of a scan, as a sum over every `spacing`-th gradient and a few by each face.

    The full window repeats the face's gradient beyond it, a step that even samples cannot follow. What they
    miss is estimated from the samples by the face, by least squares (kriging), as the products of gradients
    are smooth on the scale of σ.
    """

    length: int
    spacing: int
    sigma: float
    rho: float
    truncate: float

    @handle
    def places(self) -> Indices:
        """Of the samples."""
        by_a_face = np.rint(np.multiply(_BY_A_FACE, self.spacing)).astype(np.int64).clip(0, self.length - 1)
        lattice = np.arange(0, self.length, self.spacing, dtype=np.int64)
        return np.unique(np.concatenate([lattice, by_a_face, self.length - 1 - by_a_face]))

    @handle
    def _taps(self) -> NDArray[np.float64]:
        """The window's centre and right half, and then a zero."""
        return np.append(smoothing_taps(self.rho, self.truncate).astype(np.float64), 0)

    @property
    def reach(self) -> int:
        return len(self._taps) - 2

    def samples_of(self, outputs: Indices) -> tuple[Indices, Indices]:
        """The range of samples in the window of each output."""
        places = self.places
        return places.searchsorted(outputs - self.reach), places.searchsorted(outputs + self.reach, "right")

    def weights(self, outputs: Indices, firsts: Indices, count: int) -> NDArray[np.float64]:
        """For each output voxel, the weights of `count` samples from its one of `firsts` on."""
        samples = firsts[:, None] + np.arange(count)
        places = self.places.take(samples, mode="clip")
        weights = self._even(places, outputs[:, None]) * (samples < len(self.places))
        for row in np.flatnonzero((outputs < self.reach) | (outputs >= self.length - self.reach)):
            for face in (0, self.length - 1):
                if abs(outputs[row] - face) < self.reach:
                    near, missed = self._missed(face, int(outputs[row]))
                    weights[row, near - firsts[row]] += missed
        return weights

    def _even(self, places: Indices, output: Indices | int) -> NDArray[np.float64]:
        return (
            self._taps.take(abs(places - output), mode="clip") * self.spacing * (places % self.spacing == 0)
        )

    def _missed(self, face: int, output: int) -> tuple[Indices, NDArray[np.float64]]:
        """The samples by a face, and what they add to an output's window."""
        beyond = math.fsum(self._taps[abs(output - face) + 1 :])
        if self.spacing == 1:
            return np.array([face]), np.array([beyond])
        near, voxels, estimate = _estimator(self, face)
        missed = self._taps.take(abs(voxels - output), mode="clip") - self._even(voxels, output)
        missed[voxels == face] += beyond
        return near, (estimate * missed).sum(1)


@functools.lru_cache(256)
def _estimator(axis: Quadrature, face: int) -> tuple[Indices, Indices, NDArray[np.float64]]:
    """The samples by a face, the voxels around them, and each sample's part in the estimate of each voxel."""
    near = np.flatnonzero(abs(axis.places - face) <= 3 * axis.spacing)
    places, span = axis.places[near], 3 * axis.spacing + math.ceil(6 * axis.sigma)
    voxels = np.arange(max(0, face - span), min(axis.length, face + span + 1))
    likeness = np.array([math.exp(-0.5 * (d / (0.8 * axis.sigma)) ** 2) for d in range(span + 1)])
    system = likeness[abs(places[:, None] - np.concatenate([places, voxels]))]
    system[:, : len(near)] += 1e-6 * np.eye(len(near))
    for n in range(len(near)):  # not by LAPACK, whose last bits differ between the machines of a cluster
        pivot = system[n] / system[n, n]
        system -= system[:, n, None] * pivot
        system[n] = pivot
    return near, voxels, system[:, len(near) :]
