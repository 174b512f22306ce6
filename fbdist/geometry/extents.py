"""Boxes that bound things."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid

NOTHING = Box.of((0, 0, 0))


def hull(boxes: Iterable[Box]) -> Box:
    """The smallest box that holds them all."""
    corners = np.array([(box.start, box.stop) for box in boxes if box.size])
    return (
        Box(three(corners[:, 0].min(0).tolist()), three(corners[:, 1].max(0).tolist()))
        if len(corners)
        else NOTHING
    )


def spanning(profiles: Iterable[NDArray[np.bool_]]) -> Box:
    """From the first true value to the last, in an array for each axis."""
    found = list(map(np.flatnonzero, profiles))
    if not all(map(len, found)):
        return NOTHING
    return Box(three(int(at[0]) for at in found), three(int(at[-1]) + 1 for at in found))


def outside(box: Box, other: Box) -> list[Box]:
    """What lies outside the other, as up to six boxes."""
    inner, parts = box.clipped(other), []
    for axis in range(3):
        start, stop = inner.start[:axis] + box.start[axis:], inner.stop[:axis] + box.stop[axis:]
        parts.append(Box(three(start), three((*stop[:axis], inner.start[axis], *stop[axis + 1 :]))))
        parts.append(Box(three((*start[:axis], inner.stop[axis], *start[axis + 1 :])), three(stop)))
    return [part for part in parts if part.size] if inner.size else [box]


def covering(grid: Grid, other: Grid, box: Box, extend: bool = False) -> Box:
    """The voxels that touch a box of another grid. With `extend`, that goes on beyond its grid's faces."""
    if not box.size or grid == other:
        return box.clipped(grid.box)
    # A centre on the face between two voxels may fall to either.
    low, high = np.subtract(box.start, 0.501), np.subtract(box.stop, 0.499)
    if extend:
        low[np.less_equal(box.start, 0)], high[np.greater_equal(box.stop, other.shape)] = -1e7, 1e7
    to_own = (np.linalg.inv(grid.affine_mm) @ other.affine_mm)[2::-1][:, [2, 1, 0, 3]].round(12)
    ends = np.stack([to_own[:, :3] * low, to_own[:, :3] * high])
    first, last = (np.floor(each.sum(1) + to_own[:, 3] + 0.5) for each in (ends.min(0), ends.max(0)))
    return Box(three(map(int, first)), three(map(int, last + 1))).clipped(grid.box)
