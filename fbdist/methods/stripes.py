"""Stripes, seams and steps: what changes from one line of voxels to the next all along that line.

A line is cut into segments. Tissue differs between them, and a stripe does not.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

Doubles = NDArray[np.float64]
SEGMENTS = 8
#: A stripe may change along its line by so many cosines.
_ORDERS = 3
#: What the segments share counts as a stripe once it is this many times what chance would give.
_EVIDENCE = 2.5
#: How far a segment scatters is averaged over this many lines and slices, as it has few voxels.
_SCATTER_SIGMA = 1.5


class Brightness(NamedTuple):
    #: That of bright tissue. Darker voxels say less.
    level: float
    #: Whether the marks are added, as they must be where values have either sign, and not multiplied.
    is_additive: bool

    @classmethod
    def of(cls, samples: NDArray[Any]) -> "Brightness":
        values = samples[np.isfinite(samples) & (samples != 0)]
        if not values.size:
            return cls(1.0, False)
        return cls(float(np.percentile(np.abs(values), 80)), bool(np.mean(values < 0) > 0.05))


def steps(before: NDArray[Any], after: NDArray[Any], brightness: Brightness) -> NDArray[np.float32]:
    """Over the last axis: the typical change, the share of voxels that show it, and how far they scatter.

    The change is the logarithm of a ratio, or else a difference in units of the level.
    """
    a, b = (np.divide(values, brightness.level, dtype=np.float32) for values in (before, after))
    with np.errstate(all="ignore"):
        change = b - a if brightness.is_additive else np.log(b / a)
    known = np.isfinite(change) & (a != 0) & (b != 0)
    change[~known] = 0
    worth = np.where(known, np.float32(1) if brightness.is_additive else np.minimum(a, b).clip(0, 1) ** 2, 0)

    def mean(values: NDArray[Any], weights: NDArray[Any]) -> NDArray[Any]:
        return (values * weights).sum(-1, keepdims=True) / (
            weights.sum(-1, keepdims=True) + np.float32(1e-30)
        )

    # Edges and bright fibres are far from the typical change, and count for ever less.
    typical, weights = mean(change, worth), worth
    for _ in range(3):
        off = np.abs(change - typical)
        weights = worth / (1 + np.square(off / (2 * mean(off, weights) + np.float32(1e-12))))
        typical = mean(change, weights)
    scatter = mean(np.abs(change - typical), worth)
    return np.array([typical[..., 0], worth.mean(-1), scatter[..., 0]], np.float32)


def stripe_profiles(found: NDArray[Any], widest: float) -> Doubles:
    """The marks (slice, line, segment), from the `steps` into each line from the one before.

    They are judged apart at each width, and at each frequency across the slices.
    """
    change, share, scatter = found.astype(np.float64)
    seen = share > 0.1 * share.max(2, keepdims=True) + 1e-3
    count = seen.sum(2, keepdims=True)
    seen &= count >= 3
    # Over a whole slab, even dark tissue shows a seam.
    seams = _seams(change, share > 0.01)
    path, seams = np.cumsum(_weighted(change - seams, scatter, seen), 1), np.cumsum(seams, 1)
    # Segments that show nothing were given the others' mean, which must not pass for agreement.
    filled = np.mean(
        np.where(count >= 3, seen.shape[2] * (seen.shape[2] - 1) / np.maximum(count * (count - 1), 1), 1), 0
    )
    rest, marks = fft.dctn(path, axes=(0, 2), norm="ortho"), np.zeros(path.shape)
    waves = np.arange(len(path))[:, None, None]
    for width in 2.0 ** np.arange(math.ceil(math.log2(max(2, widest, path.shape[1] / 2 * (len(path) > 2))))):
        smooth = (
            _smoothed(rest, width) if width < path.shape[1] / 4 else rest.mean(1, keepdims=True) + 0 * rest
        )
        # A wide mark is still a stripe if it is thin across the slices.
        band, rest = (rest - smooth) * ((width < max(2, widest)) | (waves * widest >= len(path))), smooth
        power = ndimage.uniform_filter1d(band**2, int(max(6, 5 * width)) * 2 + 1, 1).clip(0)
        if len(power) > 2:
            power[1:] = ndimage.gaussian_filter1d(power[1:], 1.5, 0)
        # Long fibres agree in part too, but they also show in the slowest changes along the line.
        chance = power[..., 1:4].mean(2, keepdims=True) * filled
        # Where the scan as a whole shows no marks of this width, a few long fibres must not pass for some.
        evidence = _EVIDENCE * (1 if power[..., 0].sum() > _EVIDENCE * chance.sum() else 2)
        gain = (1 - evidence * chance / (power[..., :_ORDERS] + 1e-300)).clip(0)
        gain = np.where(gain > 0, np.minimum(1 - chance / (power[..., :_ORDERS] + 1e-300), 3 * gain), 0)
        marks[..., :_ORDERS] += band[..., :_ORDERS] * np.minimum(gain, gain[..., :1])
    return fft.idctn(marks, axes=(0, 2), norm="ortho") + seams - _smoothed(seams, widest)


def _weighted(change: Doubles, scatter: Doubles, seen: NDArray[np.bool_]) -> Doubles:
    """Steps whose mean over the segments is the weighted one, and whose spread is that mean's error.

    A stripe shows best where the tissue is even, so a segment counts for less the more its voxels scatter.
    The weights draw level where even the typical segment departs from the rest, as under a shadow that
    comes and goes.
    """

    def around(values: Doubles) -> Doubles:
        sigma = _SCATTER_SIGMA, _SCATTER_SIGMA, 0
        total, known = (ndimage.gaussian_filter(part, sigma) for part in (values * seen, 1.0 * seen))
        return total / (known + 1e-300)

    variance = around(scatter**2)
    between = _median(around((change - _median(change, seen)) ** 2), seen)
    weights = seen / (variance + _median(variance, seen) + 2 * between + 1e-12)
    weights /= weights.sum(2, keepdims=True) + 1e-300
    usual, others = (weights * change).sum(2, keepdims=True), seen.sum(2, keepdims=True) - 1
    # How far the mean would move without each segment, as in the jackknife.
    return usual + (change - usual) * others * weights / (1 - weights).clip(0.1)


def _median(values: Doubles, seen: NDArray[np.bool_]) -> Doubles:
    """Over the last axis, which is kept, of the values that are seen. It is zero if there are none."""
    ordered, count = np.sort(np.where(seen, values, np.inf)), seen.sum(-1, keepdims=True)
    middle = np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2], -1), -1)
    return np.where(count, middle.mean(-1, keepdims=True), 0)


def _seams(change: Doubles, seen: NDArray[np.bool_]) -> Doubles:
    """The steps (1, line, segment) that stand out from the lines around, in nearly all segments."""
    if change.shape[1] < 16:
        return np.zeros((1, change.shape[1], 1))
    means, known = change.mean(0), seen.mean(0) > 0.5
    excess = means - ndimage.median_filter(means, (13, 1), mode="mirror")
    found = _median(excess, known)[:, 0] * (known.sum(1) >= 4)
    agreeing = (known & (excess * np.sign(found)[:, None] > np.abs(found)[:, None] / 3)).sum(1)
    usual = 1.48 * np.median(np.abs(found[found != 0])) if found.any() else 0
    found *= (agreeing >= 0.8 * known.sum(1)) & (np.abs(found) > 2.5 * usual)
    # The flank of a long fibre stands out too, but hardly from the lines that are two away.
    padded = np.pad(means, ((2, 2), (0, 0)), mode="reflect")
    peak = _median(means - (padded[:-4] + padded[4:]) / 2, known)[:, 0]
    found *= peak * np.sign(found) > 0.6 * np.abs(found)
    # A seam that is partly added counts for more in dark tissue, so its height may vary along it.
    heights = np.divide(excess, found[:, None], out=np.ones_like(excess), where=known & (found != 0)[:, None])
    return (found[:, None] * ndimage.median_filter(heights, (1, 3), mode="nearest").clip(0.3, 3))[None]


def _smoothed(paths: Doubles, sigma: float) -> Doubles:
    """By a Gaussian along the second axis. An even slope stays as it is, up to the ends."""
    index = (np.arange(count := paths.shape[1]) - (count - 1) / 2)[:, None]
    line = index * (index * paths).sum(1, keepdims=True) / (index**2).sum()
    damping = np.exp(-0.5 * (np.pi * sigma * np.arange(count) / count) ** 2)[:, None]
    return line + fft.idct(fft.dct(paths - line, axis=1) * damping, axis=1)


def slice_levels(
    found: NDArray[Any], widest: float, with_steps: bool, with_fading: bool
) -> tuple[Doubles, Doubles]:
    """The quick and the slow part of each slice's brightness, from the `steps` (slice, area) into it.

    The slow part is taken for fading only if nearly all areas share it.
    """
    change, share = found[:2].astype(np.float64)
    seen = share > 0.1 * share.max(1, keepdims=True) + 1e-3
    usual = np.array(
        [np.median(row[at]) if at.sum() >= 3 else 0 for row, at in zip(change, seen, strict=True)]
    )
    spread = [
        1.86 * np.median(np.abs(row[at] - mid)) if at.any() else 0
        for row, at, mid in zip(change, seen, usual, strict=True)
    ]
    error, drift = np.array(spread) / np.sqrt(np.maximum(seen.sum(1), 1)), np.median(usual)
    sudden = (usual - drift) * (1 - (2 * error / (np.abs(usual - drift) + 1e-300)) ** 6).clip(0)
    quick = np.cumsum(sudden) * with_steps
    quick -= _smoothed(quick[None, :, None], 2 * widest)[0, :, 0]
    totals = np.where(seen, change, 0).sum(0)[seen.mean(0) > 0.5]
    is_shared = len(totals) >= 3 and abs(np.sign(totals).mean()) >= 0.75 and abs(np.median(totals)) > 0.1
    slow = _smoothed((np.cumsum(usual) - quick)[None, :, None], widest)[0, :, 0] * (with_fading and is_shared)
    return quick, slow - slow.max()
