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
