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
from fbdist.methods.alignment.picture import Doubles, WorkingImage

_BINS = 32
#: Of each update, in voxels of the level.
_SMOOTHING = 4.5
_DAMPING = 0.1
#: At a quarter, a half and the whole of the resolution. A level under `_LEAST_SIDE` voxels is skipped.
_ITERATIONS, _LEAST_SIDE = (25, 25, 20), 10


def register_syn(fixed: WorkingImage, moving: WorkingImage, matrix: Doubles) -> NDArray[np.float32]:
    """The displacement u (..., axis) at each voxel p of `fixed`, which lies at `matrix @ (p + u)`."""
    targets, unit = applied(matrix, fixed.points()), fixed.spacing.min()
    moved = moving.blurred(unit * abs(np.linalg.det(matrix)) ** (1 / fixed.values.ndim)).at(targets)
    # Cut to the same field of view, or the warp would stretch one image to fill the other.
    fixed = replace(fixed, values=fixed.values * moving.holds(targets))
    levels = 1 + sum(min(moved.shape) >= _LEAST_SIDE * factor for factor in (2, 4))
    syn = SymmetricDiffeomorphicRegistration(
        MutualInformation(moved.ndim), level_iters=list(_ITERATIONS[-levels:]), inv_iter=6, inv_tol=1e-2
    )
    syn.callback, syn.verbosity = _shorten_step, VerbosityLevels.NONE
    affine = np.diag([*fixed.spacing / unit, 1.0])
    mapping = syn.optimize(fixed.values, moved, static_grid2world=affine, moving_grid2world=affine)
    return np.asarray(mapping.get_forward_field() * unit, np.float32)


def _shorten_step(syn: SymmetricDiffeomorphicRegistration, stage: int) -> None:
    """DIPY scales every update to the same length, so it settles only if that shrinks within a level."""
    syn.step_length = 0.25 * 0.92 ** len(syn.energy_list)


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
        force = np.stack([ndimage.gaussian_filter(-gain * slope, _SMOOTHING) for slope in slopes], -1)
        # Dividing by the local structure tensor makes this a Newton step. Otherwise the sample's outline
        # sets the pace, and faint structure and motion along an edge are hardly followed.
        tensor = np.empty((*force.shape, image.ndim), force.dtype)
        for a, b in zip(*np.tril_indices(image.ndim), strict=True):
            tensor[..., a, b] = tensor[..., b, a] = ndimage.gaussian_filter(slopes[a] * slopes[b], _SMOOTHING)
        tensor += (_DAMPING * np.einsum("...ii", tensor).mean() + 1e-12) * np.eye(image.ndim)
        step = np.linalg.solve(tensor, force[..., None])[..., 0].astype(np.float32)
        return ndimage.gaussian_filter(step, _SMOOTHING / 2, axes=range(image.ndim))
