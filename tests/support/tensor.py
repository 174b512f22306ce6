"""The structure tensor by other people's code and the papers' formulas, in float64."""

from typing import NamedTuple

import numpy as np
import structure_tensor


class Reference(NamedTuple):
    directions: np.ndarray
    fa: np.ndarray
    confidence: np.ndarray


def reference(volume, sigma, rho, gamma=0.3):
    with np.errstate(all="ignore"):
        tensor = structure_tensor.structure_tensor_3d(volume.astype(np.float64), sigma, rho)
        values, vectors = structure_tensor.eig_special_3d(tensor)
        like_diffusion = np.exp(-values / values.sum(0) / gamma)
        like_diffusion /= like_diffusion.sum(0)
        spread = ((like_diffusion - like_diffusion.mean(0)) ** 2).sum(0)
        fa = np.sqrt(1.5 * spread / (like_diffusion**2).sum(0))
        return Reference(np.moveaxis(vectors, 0, -1), fa, (values[1] - values[2]) / values[0])


def with_vessel(volume, radius):
    """With a black tube along z through its middle; and each voxel's distance to the tube's wall."""
    _, y, x = np.indices(volume.shape)
    distance = np.hypot(y - volume.shape[1] / 2, x - volume.shape[2] / 2) - radius
    return (volume * np.clip(distance + 0.5, 0, 1)).astype(np.float32), distance
