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


def tissue_threshold(values: NDArray[Any], counts: NDArray[Any]) -> float | None:
    """The least value of tissue on a darker background, or None if the histogram shows no background.

    A background is a narrow peak at the dark end, with a valley after it. The threshold lies early in that
    valley. Otsu's lies much higher where the tissue is uneven, and would cut away its darker parts.
    """

    def quantile(share: float, chosen: NDArray[np.bool_]) -> float:
        total = np.cumsum(counts[chosen])
        return float(values[chosen][np.searchsorted(total, share * total[-1])])

    values = values.clip(quantile(0.001, counts > 0), quantile(0.995, counts > 0))
    if values[0] == values[-1]:
        return None
    last = values[otsu_bin(values, counts)]
    if last == values[-1]:
        return None
    middle = (last + values[values > last][0]) / 2
    # The narrowest range that holds a third of the darker class is the background's peak.
    dark, total = values[values < middle], np.cumsum(counts[values < middle])
    ends = np.searchsorted(total, total - counts[: len(dark)] + total[-1] / 3)
    widths = dark[ends[ends < len(dark)]] - dark[ends < len(dark)]
    level = dark[widths.argmin()] + widths.min() / 2
    spread = 1.2 * widths.min()
    tissue = quantile(0.5, values > middle)
    first = level + max(3 * spread, 0.12 * (tissue - level))
    if first >= middle:
        return None
    places = np.linspace(first, max(first, level + 4 * spread, (level + middle) / 2), 8).clip(None, middle)
    near = max(spread, 0.06 * (tissue - level))
    peak, *density = (counts[np.abs(values - place) <= near].sum() for place in (level, *places))
    valley = min(*density, counts[np.abs(values - middle) <= near].sum())
    if valley > 0.3 * peak:
        return None
    return float(places[np.argmax(np.array(density) <= 1.2 * min(density))])
