"""One offset and gain for a whole volume, so that float32 neither underflows nor loses contrast."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape, three

_SAMPLE_SIDE = 16


class Levels(NamedTuple):
    """Kernels see `(voxel − offset) × gain`. The gain is a power of two, so it rounds nothing."""

    offset: float = 0.0
    gain: float = 1.0


def sample_boxes(shape: Shape) -> list[Box]:
    """Up to 27 small boxes whose places depend on the volume's shape alone."""
    starts = [sorted({max(0, n * quarter // 4 - _SAMPLE_SIDE // 2) for quarter in (1, 2, 3)}) for n in shape]
    return [
        Box(three(start), three(a + _SAMPLE_SIDE for a in start)).clipped(Box.of(shape))
        for start in itertools.product(*starts)
    ]


def levels_of(samples: Iterable[NDArray[Any]]) -> Levels:
    """Centre on the median, and scale a typical deviation to about one."""
    values = np.concatenate([sample.astype(np.float64).ravel() for sample in samples])
    values = values[np.isfinite(values)]
    if not values.size:
        return Levels()
    offset = float(np.quantile(values, 0.5, method="lower"))
    deviations = np.abs(values[values != offset] - offset)
    typical = float(np.quantile(deviations, 0.9, method="lower")) if deviations.size else abs(offset)
    return Levels(offset, math.ldexp(1.0, -max(-1000, math.frexp(typical)[1])))
