"""Symmetric diffeomorphic registration (Avants et al. 2008): DIPY's, with the metric that it lacks."""

from dataclasses import replace

import numpy as np
from dipy.align import VerbosityLevels
from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
from dipy.align.metrics import SimilarityMetric
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.geometry.transform import applied
from fbdist.methods.alignment.information import joint_histogram
from fbdist.methods.alignment.picture import Doubles, Picture

_BINS = 32
#: Of each update, in voxels of the level.
_SMOOTHING = 3.0
#: At a quarter, a half and the whole of the resolution. A level under `_LEAST_SIDE` voxels is skipped.
_ITERATIONS, _LEAST_SIDE = (30, 40, 20), 10


def register_syn(fixed: Picture, moving: Picture, matrix: Doubles) -> NDArray[np.float32]:
    """The displacement u (..., axis) at each voxel p of `fixed`, which lies at `matrix @ (p + u)`."""
    targets, unit = applied(matrix, fixed.points()), fixed.spacing.min()
    moved = moving.blurred(unit * abs(np.linalg.det(matrix)) ** (1 / fixed.values.ndim)).at(targets)
    # Cut to the same field of view, or the warp would stretch one image to fill the other.
    fixed = replace(fixed, values=fixed.values * moving.holds(targets))
    levels = 1 + sum(min(moved.shape) >= _LEAST_SIDE * factor for factor in (2, 4))
    syn = SymmetricDiffeomorphicRegistration(
        MutualInformation(moved.ndim), level_iters=list(_ITERATIONS[-levels:]), inv_iter=6, inv_tol=1e-2
    )
    syn.verbosity = VerbosityLevels.NONE
    affine = np.diag([*fixed.spacing / unit, 1.0])
    mapping = syn.optimize(fixed.values, moved, static_grid2world=affine, moving_grid2world=affine)
    return np.asarray(mapping.get_forward_field() * unit, np.float32)


class MutualInformation(SimilarityMetric):
    """Each voxel moves so that its value becomes likelier, given the other image's. Values are 0 to 1."""

    def initialize_iteration(self) -> None:
        joint = joint_histogram(self.static_image, self.moving_image, _BINS)
        joint = ndimage.gaussian_filter(joint, 1.0) + 0.1 / self.static_image.size
        self._pointwise = np.log(joint / joint.sum(0) / joint.sum(1, keepdims=True))
        self._energy = -float((joint * self._pointwise).sum())

    def free_iteration(self) -> None:
        pass

    def compute_forward(self) -> NDArray[np.float32]:
        return self._step(self.static_image, 0)

    def compute_backward(self) -> NDArray[np.float32]:
        return self._step(self.moving_image, 1)

    def get_energy(self) -> float:
        return self._energy

    def _step(self, image: NDArray[np.float32], axis: int) -> NDArray[np.float32]:
        pairs = [self.static_image * (_BINS - 1), self.moving_image * (_BINS - 1)]
        gain = ndimage.map_coordinates(
            np.gradient(self._pointwise, axis=axis), pairs, order=1, mode="nearest"
        )
        slopes = np.gradient(image, *self.static_spacing)
        return np.stack([ndimage.gaussian_filter(-gain * s, _SMOOTHING) for s in slopes], -1).astype(
            np.float32
        )
