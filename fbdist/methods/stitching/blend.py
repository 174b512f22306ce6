"""Moving a tile by part of a voxel, and weighting it so that it fades out toward its edges."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.geometry.box import Box, Shape, Triple

#: The reach of the interpolation, and the distance over which a tile fades toward its padding.
LOBES, FADE = 3, 12


def shifted(voxels: NDArray[Any], fraction: Triple) -> NDArray[Any]:
    """Moved toward higher indices by Lanczos interpolation. A linear one would blur one axis more than
    another, which bends directions."""
    for axis, part in enumerate(fraction, -3):
        if part:
            distance = np.arange(-LOBES, LOBES + 1) + part
            taps = np.sinc(distance) * np.sinc(distance / LOBES) * (np.abs(distance) < LOBES)
            voxels = ndimage.correlate1d(voxels, taps / taps.sum(), axis, mode="nearest")
    return voxels


def face_weights(box: Box, shape: Shape) -> NDArray[np.float32]:
    """For a box of a tile: the product of the distances to the nearer face along each axis.

    Across an overlap the shares then change linearly from one tile to the other, so that what is left of
    a difference between them is spread thin and makes no edge.
    """
    z, y, x = (
        (np.minimum(index, n - 1 - index) + 0.5).astype(np.float32)
        for index, n in zip(np.ogrid[box.slices], shape, strict=True)
    )
    return z * y * x


def padding_weights(valid: NDArray[np.bool_]) -> NDArray[np.float32]:
    """From zero in the padding to one at `FADE` voxels from it."""
    return np.minimum(ndimage.distance_transform_cdt(valid), FADE).astype(np.float32) / np.float32(FADE)
