"""Summaries and two-sample tests on tallied values, so that a sample may be billions of voxels."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]
#: Up to this size SciPy gives the exact Kolmogorov–Smirnov p, and from the second the limiting one serves.
_MOST_EXACT, _LEAST_LIMITING = 10_000, 10**6


@dataclass(frozen=True)
class Sample:
    #: Distinct and rising.
    values: Doubles
    #: How often each occurs, as floats so that products do not overflow.
    counts: Doubles

    @classmethod
    def tallied(cls, values: NDArray[Any], counts: NDArray[Any]) -> "Sample":
        """Values that are not finite are left out."""
        keep = np.isfinite(values) & (counts > 0)
        distinct, which = np.unique(values[keep], return_inverse=True)
        return cls(
            distinct.astype(np.float64), np.bincount(which, counts[keep], len(distinct)).astype(np.float64)
        )

    @classmethod
    def of(cls, pieces: Iterable[NDArray[Any]]) -> "Sample":
        sample, waiting, held = cls(np.zeros(0), np.zeros(0)), [], 0
        for piece in pieces:
            waiting.append(piece)
            held += len(piece)
            if held > 2**20:
                sample, waiting, held = sample._with(waiting), [], 0
        return sample._with(waiting)

    def _with(self, pieces: list[NDArray[Any]]) -> "Sample":
        values = np.concatenate([self.values, *pieces])
        return self.tallied(values, np.concatenate([self.counts, np.ones(len(values) - len(self.counts))]))

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def mean(self) -> float:
        return float((self.values * self.counts).sum() / self.size)

    @property
    def deviation(self) -> float:
        return math.sqrt(((self.values - self.mean) ** 2 * self.counts).sum() / max(1, self.size - 1))

    def quantile(self, share: float) -> float:
        """Interpolated, as by `np.quantile`."""
        place = share * (self.size - 1)
        ends = np.searchsorted(np.cumsum(self.counts), [math.floor(place), math.ceil(place)], "right")
        low, high = self.values[ends]
        return float(low + (high - low) * (place % 1))

    @property
    def spread(self) -> float:
        """The standard deviation, or that of a normal distribution with the same quartiles if it is less."""
        return min(self.deviation, (self.quantile(0.75) - self.quantile(0.25)) / 1.349)

    def summary(self) -> list[float | None]:
        """The values that `SUMMARY` names."""
        if not self.size:
            return [None] * len(SUMMARY)
        return [self.mean, self.deviation, *map(self.quantile, (0.25, 0.5, 0.75))]

    def density(self, low: float, high: float, bins: int = 200) -> tuple[Doubles, Doubles]:
        """A Gaussian kernel estimate at the centres of bins, mirrored at both ends.

        Its width is by Scott's rule, but from the quartiles if that is less, so that outliers do not blur it.
        """
        from scipy.ndimage import gaussian_filter1d

        counts, edges = np.histogram(self.values, bins, (low, high), weights=self.counts)
        side = (high - low) / bins
        width = np.clip(self.spread * self.size**-0.2 / side, 0.01, bins) if self.size else 1
        return edges[:-1] + side / 2, gaussian_filter1d(counts, width) / max(1, self.size) / side


SUMMARY = ("mean", "sd", "lower_quartile", "median", "upper_quartile")


class Test(NamedTuple):
    test: str
    statistic: float
    p_value: float
    effect: str
    effect_size: float


def compare(a: Sample, b: Sample) -> list[Test]:
    """Three two-sided tests of samples that hold at least two values each."""
    values = np.union1d(a.values, b.values)
    counts = np.zeros((2, len(values)))
    for row, sample in zip(counts, (a, b), strict=True):
        row[np.searchsorted(values, sample.values)] = sample.counts
    return [_kolmogorov_smirnov(values, *counts), _rank_sum(*counts), _brown_forsythe(a, b)]


def _kolmogorov_smirnov(values: Doubles, a: Doubles, b: Doubles) -> Test:
    from scipy import stats

    m, n = a.sum(), b.sum()
    gap, size = float(np.abs(np.cumsum(a) / m - np.cumsum(b) / n).max()), m * n / (m + n)
    if max(m, n) <= _MOST_EXACT:
        p = stats.ks_2samp(values.repeat(a.astype(int)), values.repeat(b.astype(int))).pvalue
    elif size < _LEAST_LIMITING:
        p = stats.kstwo.sf(gap, round(size))
    else:
        p = stats.kstwobign.sf(gap * math.sqrt(size))
    return Test("kolmogorov_smirnov", gap, float(p), "largest_cdf_gap", gap)


def _rank_sum(a: Doubles, b: Doubles) -> Test:
    """Wilcoxon's, as Mann and Whitney's U: the normal approximation, corrected for ties and continuity."""
    m, n, ties = float(a.sum()), float(b.sum()), a + b
    u, total = float((a * (np.cumsum(b) - b / 2)).sum()), m + n
    variance = m * n / 12 * (total + 1 - (ties**3 - ties).sum() / (total * (total - 1)))
    p = (
        math.erfc((abs(u - m * n / 2) - 0.5) / math.sqrt(2 * variance))
        if len(ties) > 1 and variance > 0
        else 1.0
    )
    return Test("wilcoxon_rank_sum", u, min(p, 1.0), "cliffs_delta", 2 * u / (m * n) - 1)


def _brown_forsythe(a: Sample, b: Sample) -> Test:
    from scipy.special import fdtrc

    p, q = (Sample.tallied(np.abs(s.values - s.quantile(0.5)), s.counts) for s in (a, b))
    m, n = p.size, q.size
    within = (p.deviation**2 * (m - 1) + q.deviation**2 * (n - 1)) / (m + n - 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        f, ratio = np.divide([m * n / (m + n) * (p.mean - q.mean) ** 2, p.mean], [within, q.mean]).tolist()
    return Test("brown_forsythe", f, float(fdtrc(1, m + n - 2, f)), "spread_ratio", ratio)
