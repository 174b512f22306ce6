"""Denoising, Gibbs removal, and telling the sample from the background."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Shape, three
from fbdist.methods.thresholds import otsu_threshold


def patch_radii(shape: Shape, volumes: int) -> Shape:
    """Of the smallest cube, at least 5³, with more voxels than volumes; less where the image is thin."""
    radius = max(2, int(np.ceil(((volumes + 1) ** (1 / 3) - 1) / 2)))
    return three(min(radius, (n - 1) // 2) for n in shape)


def denoised(signal: NDArray[np.float32], radii: Shape) -> NDArray[np.float32]:
    """MP-PCA (Veraart et al. 2016) of (volume, z, y, x). A voxel depends on those within two radii."""
    from dipy.denoise.localpca import mppca

    if not signal.any():
        return signal
    last = np.ascontiguousarray(np.moveaxis(signal, 0, -1))
    return np.moveaxis(mppca(last, patch_radius=np.array(radii), suppress_warning=True), -1, 0)


def unrung(volume: NDArray[np.float32], axis: int) -> NDArray[np.float32]:
    """A volume without the Gibbs ringing in its slices across an axis (Kellner et al. 2016)."""
    from dipy.denoise.gibbs import gibbs_removal

    return gibbs_removal(volume.astype(np.float64), slice_axis=axis).astype(np.float32)


def signal_mask(b0: NDArray[Any], weighted: NDArray[Any]) -> NDArray[np.bool_]:
    """Where there is more than noise, from the mean unweighted and the mean weighted volume.

    A threshold alone would cut an image that is all tissue in two. So the dark class counts as
    background only if diffusion weighting leaves it as bright as it was, as it does noise.
    """
    from scipy import ndimage

    if np.ptp(b0) == 0:
        return b0 > 0
    threshold = otsu_threshold(np.sqrt(b0.clip(0))) ** 2
    dark = b0 <= threshold
    if not dark.any() or np.median(weighted[dark]) < 0.8 * np.median(b0[dark]):
        return b0 > 0
    bright = ndimage.binary_fill_holes(b0 > min(threshold, 4 * np.median(b0[dark])))
    return bright & (b0 > 0)
