"""The spatial index of a streamline store: the bounding box of each span of a streamline.

A span is up to `SPAN_STEPS` steps, and shares its last point with the next, so every step is in a box.
"""

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel

SPAN_STEPS = 64
#: Lowest x, y, z, then highest x, y, z, in quanta. This one meets nothing.
NOWHERE = np.repeat(np.array([2**31 - 1, -(2**31)], np.int32), 3)


def span_counts(point_counts: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.maximum(1, (point_counts - 2) // SPAN_STEPS + 1)


def span_boxes(points: NDArray[np.int32], counts: NDArray[np.int64]) -> NDArray[np.int32]:
    boxes = np.empty((span_counts(counts).sum(), 6), np.int32)
    _bound(np.ascontiguousarray(points), counts, boxes)
    return boxes


def union(boxes: NDArray[np.int32]) -> NDArray[np.int32]:
    sides = np.ascontiguousarray(boxes.T)
    return np.concatenate([sides[:3].min(1, initial=NOWHERE[0]), sides[3:].max(1, initial=NOWHERE[3])])


def meeting(
    boxes: NDArray[np.int32], low: NDArray[np.float64], high: NDArray[np.float64]
) -> NDArray[np.intp]:
    return np.flatnonzero(((boxes[:, :3] <= high) & (boxes[:, 3:] >= low)).all(1))


@kernel
def _bound(points: NDArray[np.int32], counts: NDArray[np.int64], boxes: NDArray[np.int32]) -> None:
    flat, first, span = points.reshape(-1), 0, 0
    for count in counts:
        for start in range(first, first + max(1, count - 1), SPAN_STEPS):
            x0, y0, z0 = x1, y1, z1 = points[start, 0], points[start, 1], points[start, 2]
            rest = flat[3 * start + 3 :]  # flat, and a whole span a power of two long, so that it vectorises
            for n in range(min(SPAN_STEPS, first + count - start - 1)):
                x, y, z = rest[3 * n], rest[3 * n + 1], rest[3 * n + 2]
                x0, y0, z0 = min(x0, x), min(y0, y), min(z0, z)
                x1, y1, z1 = max(x1, x), max(y1, y), max(z1, z)
            box, span = boxes[span], span + 1
            box[0], box[1], box[2], box[3], box[4], box[5] = x0, y0, z0, x1, y1, z1
        first += count
