"""The atlas's deformable registration, for two images that a matrix has laid on each other."""

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.transform import applied
from fbdist.methods.alignment import matching, repeats
from fbdist.methods.alignment.picture import Doubles, WorkingImage
from fbdist.methods.alignment.specimen import Specimen


def register_spline(fixed: WorkingImage, moving: WorkingImage, matrix: Doubles) -> NDArray[np.float32]:
    """The displacement u (..., axis) at each voxel p of `fixed`, which lies at `matrix @ (p + u)`."""
    axes = fixed.values.ndim
    kept = [*range(axes), 3]
    to_scan = np.eye(4)
    to_scan[np.ix_(kept, kept)] = matrix
    reference, scan = (Specimen.filling(_as_volume(image)) for image in (fixed, moving))
    back, points = np.linalg.inv(to_scan), reference.image.points()
    with matching.repeatable():
        transform = matching.deformed(scan, reference, back, repeats.size_of(reference.image))
    moves = applied(back, transform.to_scan(points)) - points
    return moves[..., :axes].reshape(*fixed.values.shape, axes).astype(np.float32)


def _as_volume(image: WorkingImage) -> WorkingImage:
    if image.values.ndim == 3:
        return image
    return WorkingImage(
        image.values[..., None], np.r_[image.spacing, image.spacing.min()], np.r_[image.origin, 0]
    )
