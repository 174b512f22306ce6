"""Reducing a volume by whole factors, with a Gaussian against aliasing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Shape, three


def margin(factor: Shape) -> Shape:
    """How many fine voxels beyond its own a coarse voxel draws on."""
    return three((3 * f + 1) // 2 - f // 2 if f > 1 else 0 for f in factor)


def downsample(padded: NDArray[Any], factor: Shape) -> NDArray[Any]:
    """`padded` holds floats: whole coarse voxels, and `margin` more on every side.

    The Gaussian is centred on the coarse voxel, and its standard deviation is half of that voxel's side.
    """
    for axis, (f, extra) in enumerate(zip(factor, margin(factor), strict=True)):
        if f > 1:
            taps = np.exp(-0.5 * ((np.arange(f + 2 * extra) - extra - (f - 1) / 2) / (f / 2)) ** 2)
            length = padded.shape[axis] - 2 * extra
            parts = (
                padded[(slice(None),) * axis + (slice(n, n + length - f + 1, f),)] for n in range(len(taps))
            )
            weights = (taps / taps.sum()).astype(padded.dtype)
            total = next(parts) * weights[0]
            for weight, part in zip(weights[1:], parts, strict=True):
                total += part * weight
            padded = total
    return padded
