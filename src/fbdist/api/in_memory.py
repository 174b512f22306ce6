"""Orientations of an array that fits in memory."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fbdist.errors import InputError
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.levels import levels_of, sample_boxes
from fbdist.methods.tensor.volume import orient


@dataclass(frozen=True)
class OrientationField:
    #: float32 (z, y, x, 3), components x, y, z; of unit length, or zero where no direction exists.
    directions: NDArray[np.float32]
    #: float32 (z, y, x), fractional anisotropy as in Kjer et al. 2025.
    fa: NDArray[np.float32]
    #: float32 (z, y, x), (middle − smallest) / largest eigenvalue as in Trinkle et al. 2021.
    confidence: NDArray[np.float32]


def orientation(
    volume: ArrayLike, sigma: float = 1.0, rho: float = 4.0, *, gamma: float = 0.3
) -> OrientationField:
    """The structure tensor of a (z, y, x) array with equal voxel sides, on one thread.

    `sigma` is the scale of the gradient and `rho` that of the average, both in voxels.
    `gamma` is FA's constant. A (y, x) image gets the 2D tensor, and results without the z axis:
    directions are (y, x, 3), with a z component of zero.
    """
    voxels = np.asarray(volume)
    if voxels.ndim not in (2, 3) or not voxels.size or voxels.dtype.kind not in "biuf":
        raise InputError(
            f"volume: is {voxels.dtype} of shape {voxels.shape}. Give real numbers as (z, y, x) or (y, x)."
        )
    for name, value, least in (("sigma", sigma, 0), ("rho", rho, 0), ("gamma", gamma, 0.05)):
        if not (math.isfinite(value) and value >= least):
            raise InputError(f"{name}: {value} is out of range. Give at least {least}.")
    stack = voxels if voxels.ndim == 3 else voxels[None]
    levels = levels_of(stack[box.slices] for box in sample_boxes(stack.shape))
    out = orient(stack, Scale(float(sigma), float(rho)), levels, float(gamma)).reshape(5, *voxels.shape)
    return OrientationField(np.moveaxis(out[:3], 0, -1), out[3], out[4])
