"""Looking up the voxels of one grid at the voxel centres of another."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid

#: The most voxels read at once, however much finer the grid that is read.
_MOST_READ, _MOST_OBLIQUE = 2**24, 2**19


def sample(
    own: Grid, read: Callable[[Box], NDArray[Any]], dtype: DTypeLike, grid: Grid, box: Box, extend: bool
) -> NDArray[Any]:
    """The nearest voxel of `own` for each of `box`. Beyond `own` it is zero, or with `extend` the last."""
    if grid == own and box == box.clipped(own.box):
        return read(box)
    out = np.zeros(box.shape, dtype)
    to_own = (np.linalg.inv(own.affine_mm) @ grid.affine_mm)[2::-1][:, [2, 1, 0, 3]].round(9)
    is_oblique = np.count_nonzero(to_own[:, :3]) > 3

    def fill(part: Box) -> None:
        corners = np.ix_(*([a, b - 1] for a, b in zip(part.start, part.stop, strict=True)))
        ends = [i.clip(0, n - 1) for i, n in zip(_nearest(to_own, corners), own.shape, strict=True)]
        needed = Box(three(int(i.min()) for i in ends), three(int(i.max()) + 1 for i in ends))
        if needed.size > _MOST_READ or (is_oblique and part.size > _MOST_OBLIQUE):
            for half in _halves(part):
                fill(half)
            return
        index = _nearest(to_own, np.ogrid[part.slices])
        within = [(i >= 0) & (i < n) for i, n in zip(index, own.shape, strict=True)]
        if extend or all(axis.any() for axis in within):
            local = tuple(
                i.clip(a, b - 1) - a for i, a, b in zip(index, needed.start, needed.stop, strict=True)
            )
            inside = True if extend else within[0] & within[1] & within[2]
            np.copyto(out[part.relative_to(box).slices], read(needed)[local], where=inside)

    if box.size:
        fill(box)
    return out


def _nearest(to_own: NDArray[Any], index: Any) -> list[NDArray[np.intp]]:
    """Terms that are zero are left out, so that each index stays one-dimensional where the axes agree."""
    exact = (
        sum(weight * i for weight, i in zip(row, index, strict=False) if weight) + row[3] for row in to_own
    )
    return [np.floor(i + 0.500001).astype(np.intp) for i in exact]


def _halves(box: Box) -> tuple[Box, Box]:
    axis = int(np.argmax(box.shape))
    middle = box.start[axis] + box.shape[axis] // 2
    return (
        Box(box.start, three(middle if n == axis else b for n, b in enumerate(box.stop))),
        Box(three(middle if n == axis else a for n, a in enumerate(box.start)), box.stop),
    )
