"""Thresholds from a histogram: `counts[n]` voxels have a value of about `values[n]`, which ascend."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray


def percentile_bin(counts: NDArray[Any], percent: str) -> int:
    """The first bin at or below which that share of the voxels lies."""
    total = np.cumsum(counts)
    return int(np.searchsorted(total, max(1, math.ceil(Fraction(percent) * int(total[-1]) / 100))))


def otsu_bin(values: NDArray[Any], counts: NDArray[Any]) -> int:
    """The last bin of the darker class, by Otsu's criterion of greatest variance between the classes."""
    if len(values) < 2:
        return 0
    share, scaled = counts / counts.sum(), (values - values[0]) / (values[-1] - values[0])
    dark, moment = np.cumsum(share)[:-1], np.cumsum(share * scaled)
    return int(np.argmax((moment[-1] * dark - moment[:-1]) ** 2 / np.maximum(dark * (1 - dark), 1e-300)))


def otsu_threshold(values: NDArray[Any]) -> float:
    """The middle of the darker class's last bin, of 256."""
    counts, edges = np.histogram(values, 256)
    middles = (edges[:-1] + edges[1:]) / 2
    return float(middles[otsu_bin(middles, counts)])
