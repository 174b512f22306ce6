"""Small boxes from all over a volume, the same whatever the block size."""

import itertools
import math

import numpy as np

from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.tiling import Tiling

_SAMPLE_SIDE, MOST_SAMPLES = 16, 27


def box_around(centre: Shape, size: Shape, shape: Shape) -> Box:
    """Moved, and if need be cut, to lie in the volume."""
    size = three(map(min, size, shape))
    start = three(max(0, min(c - s // 2, n - s)) for c, s, n in zip(centre, size, shape, strict=True))
    return Box(start, three(a + s for a, s in zip(start, size, strict=True)))


def sample_at(centre: Shape, shape: Shape) -> Box:
    """Cut, not moved, at the far faces: the last bits of stored results follow from these voxels."""
    start = three(max(0, at - _SAMPLE_SIDE // 2) for at in centre)
    return Box.of((_SAMPLE_SIDE,) * 3).moved(start).clipped(Box.of(shape))


def sample_boxes(shape: Shape) -> list[Box]:
    """Small cubes at the quarters of each axis."""
    places = itertools.product(*([n * quarter // 4 for quarter in (1, 2, 3)] for n in shape))
    return list(dict.fromkeys(sample_at(three(place), shape) for place in places))


def spread_boxes(shape: Shape, count: int, side: int) -> list[Box]:
    """At most `count` squares in single sections, in raster order. They cover a small stack."""
    tiling = Tiling(shape, (1, side, side))
    if len(tiling) <= count:
        return list(tiling)
    sections, rows, columns = tiling.counts
    # Irrational strides visit all parts of a section evenly.
    places = (
        ((n + 0.5) / count, (0.5 + n * math.sqrt(2)) % 1, (0.5 + n * (1 + math.sqrt(5)) / 2) % 1)
        for n in range(count)
    )
    chosen = {(int(z * sections) * rows + int(y * rows)) * columns + int(x * columns) for z, y, x in places}
    return [tiling[index] for index in sorted(chosen)]


def random_boxes(within: Box, side: Shape, most: int) -> list[Box]:
    """Blocks of a box, always the same ones, in no order."""
    tiling = Tiling(within.shape, side)
    picked = np.random.default_rng(0).choice(len(tiling), min(most, len(tiling)), replace=False)
    return [tiling[n].moved(within.start) for n in picked.tolist()]
