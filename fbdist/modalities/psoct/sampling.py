"""Small boxes from all over a stack, the same whatever the block size."""

import math

from fbdist.geometry.box import Box, Shape
from fbdist.geometry.tiling import Tiling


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
