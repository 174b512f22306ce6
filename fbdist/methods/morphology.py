"""Growing and shrinking a region by a ball, on voxels of any sides."""

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Shape, Triple, three

_SLACK = 1 + 1e-9


def reach(radius: float, voxel: Triple) -> Shape:
    return three(int(radius * _SLACK / side) for side in voxel)


def dilated(inside: NDArray[np.bool_], radius: float, voxel: Triple) -> NDArray[np.bool_]:
    """The voxels within `radius` of the region, by squared distances taken one axis at a time."""
    if inside.all() or not inside.any():
        return inside
    squared = np.where(inside, np.float32(0), np.float32(np.inf))
    for axis, (steps, side) in enumerate(zip(reach(radius, voxel), voxel, strict=True)):
        before, after = np.moveaxis(squared.copy(), axis, 0), np.moveaxis(squared, axis, 0)
        for n in range(1, min(steps + 1, len(before))):
            further = before + np.float32((n * side / radius) ** 2)
            np.minimum(after[n:], further[:-n], out=after[n:])
            np.minimum(after[:-n], further[n:], out=after[:-n])
    return squared <= 1 + 1e-5


def eroded(inside: NDArray[np.bool_], radius: float, voxel: Triple) -> NDArray[np.bool_]:
    """The array's faces do not erode it."""
    return ~dilated(~inside, radius, voxel)
