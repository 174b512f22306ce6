"""The shift between two overlapping arrays.

Phase correlation proposes shifts, and the correlation of the voxels that each makes overlap picks among
them (Preibisch, Saalfeld and Tomancak 2009). Arrays are (z, y, x); NaN marks voxels without data.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from fbdist.geometry.box import Box, Triple, three

Image = NDArray[np.float32]
_CANDIDATES, _CLIMB_STEPS = 6, 4
#: In voxels: noise is smoothed away at the first scale, and shading removed at the second.
_FINE, _COARSE = 1.0, 5.0
_LEAST_OVERLAP = 3
#: Along y and along x, the cells in which the brightness of an overlap is compared.
CELLS = 5
#: A match must correlate this well, and by this many standard errors.
_LEAST_CORRELATION, _LEAST_SIGNIFICANCE = 0.35, 4.5


class Match(NamedTuple):
    #: Where `b[0, 0, 0]` lies, in the indices of `a`.
    shift: Triple
    correlation: float
    #: The mean and standard deviation of `a`, then of `b`, where they overlap.
    moments: tuple[float, float, float, float]


def match(
    a: NDArray[Any], b: NDArray[Any], expected: Sequence[float], search: Sequence[float], shaded: bool = False
) -> Match | None:
    """The best shift within `search` voxels of `expected` along each axis, or None if none convinces.

    In `shaded` arrays only detail refines it, as their slopes would pull it by half a voxel.
    """
    if not (first := _Patch.of(a, shaded)) or not (second := _Patch.of(b, shaded)):
        return None
    least = [min(_LEAST_OVERLAP, n, m) for n, m in zip(a.shape, b.shape, strict=True)]
    low = np.maximum(np.floor(np.subtract(expected, search)), np.subtract(least, b.shape)).astype(int)
    high = np.minimum(np.ceil(np.add(expected, search)), np.subtract(a.shape, least)).astype(int)
    if (low > high).any():
        return None

    def score(lag: NDArray[Any]) -> tuple[float, float]:
        correlation, count = _correlation(first.detail, second.detail, lag, _overlap(a, b, lag))
        independent = count / math.prod(min(4, n) for n in _overlap(a, b, lag).shape)
        return math.atanh(min(correlation, 0.9999)) * math.sqrt(max(independent - 3, 0)), correlation

    lag = max(_phase_peaks(first.detail, second.detail, low, high), key=score)
    fine = (first.detail, second.detail) if shaded else (first.smooth, second.smooth)
    # Shading can put the best peak far down the ridge that fibres make.
    for _ in range(max(_CLIMB_STEPS, shaded * int((high - low).max()))):
        offset = _summit(*fine, lag, high > low)
        moved = np.clip(lag + np.rint(offset).astype(int), low, high)
        if np.abs(offset).max() <= 0.6 or (moved == lag).all():
            break
        lag, offset = moved, offset - (moved - lag)
    significance, correlation = score(lag)
    if correlation < _LEAST_CORRELATION or significance < _LEAST_SIGNIFICANCE or np.abs(offset).max() > 0.75:
        return None
    ours, theirs = _paired(first.smooth, second.smooth, lag, _trimmed(_overlap(a, b, lag), 2))
    moments = (*first.moments(ours), *second.moments(theirs))
    return Match(three((lag + offset).tolist()), correlation, moments)


def cell_edges(lengths: Any) -> NDArray[np.int64]:
    return np.rint(np.multiply.outer(lengths, np.arange(CELLS + 1)) / CELLS).astype(np.int64)


def shared_cells(a: NDArray[Any], b: NDArray[Any], shift: Sequence[float]) -> tuple[Box, NDArray[Any]]:
    """What `a` shares with `b` at this shift, and the means (2, y, x) of both over its `CELLS`² columns."""
    lag, means = np.rint(shift).astype(int), np.full((2, CELLS, CELLS), np.nan)
    if min((box := _overlap(a, b, lag)).shape[1:]) < CELLS or not box.size:
        return box, means
    both = np.array([a[box.slices], b[box.relative_to(Box(three(lag.tolist()), box.stop)).slices]])
    known = np.isfinite(both).all(0)
    sums = np.array([*np.where(known, both, 0).sum(1, np.float64), known.sum(0), np.ones(box.shape[1:])])
    for axis in (1, 2):
        sums = np.add.reduceat(sums, cell_edges(box.shape[axis])[:-1], axis)
    return box, np.divide(sums[:2], sums[2], out=means, where=2 * sums[2] > sums[3] * box.shape[0])


class _Patch(NamedTuple):
    """An array scaled to unit variance, so that no intensity scale underflows."""

    smooth: Image
    detail: Image
    mean: float
    spread: float

    @classmethod
    def of(cls, array: NDArray[Any], shaded: bool) -> "_Patch | None":
        valid = np.isfinite(array)
        values = array[valid].astype(np.float64)
        if not values.size or not (spread := values.std()):
            return None
        scaled = np.where(valid, (array - values.mean()) / spread, 0).astype(np.float32)

        def blurred(image: Image, sigma: float) -> Image:
            if values.size == array.size:
                return ndimage.gaussian_filter(image, sigma, truncate=2.5)
            weight = ndimage.gaussian_filter(valid.astype(np.float32), sigma, truncate=2.5)
            total = ndimage.gaussian_filter(image * valid, sigma, truncate=2.5)
            return np.divide(total, weight, out=np.full_like(total, np.nan), where=valid)

        # The filters would make a band of a slope along each face, which lies elsewhere in the other array.
        level = scaled - _trend(scaled, valid) if shaded else scaled
        detail = blurred(level, _FINE) - blurred(level, _COARSE)
        return cls(blurred(scaled, _FINE), detail, float(values.mean()), float(spread))

    def moments(self, values: NDArray[Any]) -> tuple[float, float]:
        return self.mean + self.spread * float(values.mean()), self.spread * float(values.std())


def _trend(image: Image, valid: NDArray[np.bool_]) -> Image:
    """The quadratic in y and x that fits best. `image` is zero where it is not `valid`."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in image.shape[1:]), indexing="ij")
    terms, seen = np.stack([y**0, y, x, y * y, x * y, x * x], -1), valid.any(0)
    means = image.sum(0)[seen] / valid.sum(0)[seen]
    return np.asarray(terms @ np.linalg.lstsq(terms[seen], means)[0].round(6), np.float32)


def _phase_peaks(a: Image, b: Image, low: NDArray[Any], high: NDArray[Any]) -> list[NDArray[Any]]:
    """The lags from `low` to `high` at which the phase correlation has its highest peaks."""
    # Large enough that no lag in range wraps around.
    needed = np.maximum.reduce([a.shape - low, b.shape + high, a.shape, b.shape])
    size = [fft.next_fast_len(int(n), real=True) for n in needed]
    cross = fft.rfftn(np.nan_to_num(a), size) * fft.rfftn(np.nan_to_num(b), size).conj()
    # Frequencies that hold next to nothing are noise, and are not raised to the others' level.
    magnitude = np.abs(cross)
    cross /= magnitude + magnitude.mean() + np.float32(1e-20)
    lags = [np.arange(lo, hi + 1) for lo, hi in zip(low, high, strict=True)]
    surface = fft.irfftn(cross, size)[np.ix_(*(lag % n for lag, n in zip(lags, size, strict=True)))]
    peaks = np.argwhere(surface == ndimage.maximum_filter(surface, 3))
    order = np.argsort(-surface[tuple(peaks.T)], kind="stable")
    return list(peaks[order[:_CANDIDATES]] + low)


def _overlap(a: NDArray[Any], b: NDArray[Any], lag: NDArray[Any]) -> Box:
    return Box(three(lag.tolist()), three((lag + b.shape).tolist())).clipped(Box.of(a.shape))


def _trimmed(box: Box, margin: int) -> Box:
    """Without the voxels that filters saw the edge from, as far as the box can spare them."""
    return box.grown(three(-min(margin, (n - 1) // 2, 1 + n // 5) for n in box.shape))


def _paired(a: Image, b: Image, lag: NDArray[Any], box: Box) -> tuple[NDArray[Any], NDArray[Any]]:
    ours, theirs = a[box.slices], b[box.relative_to(Box(three(lag.tolist()), box.stop)).slices]
    both = np.isfinite(ours + theirs)
    return ours[both].astype(np.float64), theirs[both].astype(np.float64)


def _correlation(a: Image, b: Image, lag: NDArray[Any], box: Box) -> tuple[float, int]:
    ours, theirs = _paired(a, b, lag, box)
    if ours.size < 2:
        return 0.0, 0
    ours, theirs = ours - ours.mean(), theirs - theirs.mean()
    norm = math.sqrt((ours * ours).sum() * (theirs * theirs).sum())
    return max(0.0, float((ours * theirs).sum()) / norm) if norm > 1e-9 * ours.size else 0.0, ours.size


def _summit(a: Image, b: Image, lag: NDArray[Any], may_move: NDArray[np.bool_]) -> NDArray[np.float64]:
    """From `lag` to the top of the quadratic through the correlations around it, at most a voxel."""
    overlap, offset = _overlap(a, b, lag), np.zeros(3)
    axes = np.flatnonzero(may_move & (np.array(overlap.shape) >= 3))
    box, steps = _trimmed(overlap, 3), np.eye(3, dtype=int)[axes]

    def at(step: Any) -> float:
        return _correlation(a, b, lag + step, box)[0]

    centre, ahead, behind = at(0), np.array([at(s) for s in steps]), np.array([at(-s) for s in steps])
    curvature = np.diag(2 * centre - ahead - behind)
    for i, j in itertools.combinations(range(len(axes)), 2):
        diagonal = 2 * centre - at(steps[i] + steps[j]) - at(-steps[i] - steps[j])
        curvature[i, j] = curvature[j, i] = (diagonal - curvature[i, i] - curvature[j, j]) / 2
    if len(axes):
        # Along fibres the correlation is a ridge, and says little: do not move far for so little.
        values, vectors = np.linalg.eigh(curvature)
        values = np.maximum(values, max(0.02 * values[-1], 1e-9))
        offset[axes] = vectors @ (vectors.T @ (ahead - behind) / 2 / values)
    return offset / max(1.0, np.abs(offset).max())
