"""Growing and shrinking a region by a ball, on voxels of any sides."""

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape, Triple, three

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


def any_within(inside: NDArray[np.bool_], halo: Shape, keep: Box, stride: Shape) -> NDArray[np.bool_]:
    """For every `stride`-th voxel of `keep`, whether the box of this halo around it meets the region."""
    for axis, (far, first, stop, step) in enumerate(zip(halo, keep.start, keep.stop, stride, strict=True)):
        runs = np.moveaxis(np.pad(inside, [(far * (n == axis),) * 2 for n in range(3)]), axis, 0)
        length = 1
        while (more := min(length, 2 * far + 1 - length)) > 0:
            runs, length = runs[:-more] | runs[more:], length + more
        inside = np.moveaxis(runs[first:stop:step], 0, axis)
    return inside
