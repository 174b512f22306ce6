"""Orientations of an array that fits in memory."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fbdist.errors import InputError
from fbdist.geometry.samples import sample_boxes
from fbdist.job.tensor import KJER_SCALES, MOST_SCALES
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import normalisation_of
from fbdist.methods.tensor.scale_space import dominant
from fbdist.methods.tensor.volume import FA, STORED_UNITS, orient


@dataclass(frozen=True)
class OrientationField:
    #: float32 (z, y, x, 3), components x, y, z; of unit length, or zero where no direction exists.
    directions: NDArray[np.float32]
    #: float32 (z, y, x), fractional anisotropy as in Kjer et al. 2025.
    fa: NDArray[np.float32]
    #: float32 (z, y, x), (middle − smallest) / largest eigenvalue as in Trinkle et al. 2021.
    confidence: NDArray[np.float32]
    #: uint8 (z, y, x), the place in `scales` of the scale that each voxel took. None for a single scale.
    scale: NDArray[np.uint8] | None = None


def orientation(
    volume: ArrayLike,
    sigma: float = 1.0,
    rho: float = 4.0,
    *,
    gamma: float = 0.3,
    scales: Sequence[tuple[float, float]] | Literal["kjer"] | None = None,
) -> OrientationField:
    """The structure tensor of a (z, y, x) array with equal voxel sides, on one thread.

    `sigma` is the scale of the gradient and `rho` that of the average, both in voxels.
    `gamma` is FA's constant. A (y, x) image gets the 2D tensor, and results without the z axis:
    directions are (y, x, 3), with a z component of zero.

    `scales`, pairs of σ and ρ or "kjer", take the place of `sigma` and `rho` as in a job. Each scale takes
    10 bytes a voxel, and values are rounded as a run stores them.
    """
    voxels = np.asarray(volume)
    if voxels.ndim not in (2, 3) or not voxels.size or voxels.dtype.kind not in "biuf":
        raise InputError(
            f"volume: is {voxels.dtype} of shape {voxels.shape}. Give real numbers as (z, y, x) or (y, x)."
        )
    gamma, pairs = _at_least("gamma", gamma, 0.05), _pairs(sigma, rho, scales)
    chosen = [Scale(_at_least("sigma", s, 0), _at_least("rho", r, 0)) for s, r in pairs]
    stack = voxels if voxels.ndim == 3 else voxels[None]
    normalisation = normalisation_of(stack[box.slices] for box in sample_boxes(stack.shape))
    if scales is None:
        out, winners = orient(stack, chosen[0], normalisation, gamma), None
    else:
        fields = [orient(stack, scale, normalisation, gamma, stored=True) for scale in chosen]
        stored, winners = dominant(fields, [field[FA].max() for field in fields])
        del fields
        out, winners = stored / STORED_UNITS[:, None, None, None], winners.reshape(voxels.shape)
    out = out.reshape(5, *voxels.shape)
    return OrientationField(np.moveaxis(out[:3], 0, -1), out[3], out[4], winners)


def _at_least(name: str, value: float, least: float) -> float:
    if not (math.isfinite(value) and value >= least):
        raise InputError(f"{name}: {value} is out of range. Give at least {least}.")
    return float(value)


def _pairs(sigma: float, rho: float, scales: Any) -> Sequence[Sequence[float]]:
    if scales is None:
        return [(sigma, rho)]
    if (sigma, rho) != (1, 4):
        raise InputError("scales: cannot go with sigma or rho. Keep one of them.")
    with contextlib.suppress(TypeError, ValueError):
        pairs = np.array(KJER_SCALES if isinstance(scales, str) and scales == "kjer" else scales, float)
        if pairs.ndim == 2 and pairs.shape[1] == 2 and 1 <= len(pairs) <= MOST_SCALES:
            return pairs.tolist()
    raise InputError(f'scales: is {scales!r:.60}. Give "kjer" or up to {MOST_SCALES} pairs of sigma and rho.')
