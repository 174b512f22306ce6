"""From depth profiles to en-face maps (Liu et al. 2024). Volumes are (depth, y, x), and angles degrees."""

import math

import numpy as np
from scipy import ndimage

from fbdist.compiled import kernel, step
from fbdist.methods.simd import Floats

#: A detected surface is the median of those within this many pixels.
SURFACE_HALO = 2
#: Tissue begins where retardance, for this many samples on end, changes by less than this many degrees.
_RUN, _STEADY = 8, 12.0
_EDGE = 3
_BINS, _NEAR_PEAK = 36, 15.0


def surface_from_intensity(intensity: Floats) -> Floats:
    """The index of the first sample in tissue: where intensity rises most."""
    padded = np.pad(np.nan_to_num(intensity), ((_EDGE, _EDGE - 1), (0, 0), (0, 0)), "edge")
    depth = len(intensity)
    rise = sum(padded[_EDGE + k : _EDGE + k + depth] - padded[k : k + depth] for k in range(_EDGE))
    return _smoothed(np.where(np.max(rise, 0) > 0, np.argmax(rise, 0), np.inf))


def surface_from_retardance(retardance: Floats) -> Floats:
    """The index of the first sample in tissue. Above it, retardance is noise, zero or NaN."""
    return _smoothed(_first_steady(retardance))


def _smoothed(surface: Floats) -> Floats:
    return ndimage.median_filter(surface.astype(np.float32), 2 * SURFACE_HALO + 1, mode="nearest")


@kernel
def _first_steady(retardance: Floats) -> Floats:
    out = np.full(retardance.shape[1:], np.inf, np.float32)
    for j, i in np.ndindex(out.shape):
        run = 0
        for k in range(1, len(retardance)):
            above, here = retardance[k - 1, j, i], retardance[k, j, i]
            run = run + 1 if abs(here - above) < _STEADY and here != 0 else 0
            if run == _RUN:
                out[j, i] = k - _RUN
                break
    return out


@kernel
def reduce_slab(retardance: Floats, angle: Floats, top: Floats, samples: int) -> tuple[Floats, Floats]:
    """The slope of retardance per sample, and the commonest angle, in `samples` from the index `top` down.

    Both are NaN where fewer than half of the samples exist.
    """
    slope, peak = np.full(top.shape, np.nan, np.float32), np.full(top.shape, np.nan, np.float32)
    angles, counts = np.empty(samples), np.empty(_BINS, np.int64)
    for j, i in np.ndindex(top.shape):
        if not abs(top[j, i]) < 1e9:
            continue
        first, n = math.floor(top[j, i] + 0.5), 0
        z = zz = r = zr = 0.0
        for k in range(max(0, first), min(len(retardance), first + samples)):
            if np.isfinite(retardance[k, j, i] + angle[k, j, i]):
                z, zz, r, zr = z + k, zz + k * k, r + retardance[k, j, i], zr + k * retardance[k, j, i]
                angles[n], n = angle[k, j, i], n + 1
        if n >= max(2, samples / 2):
            slope[j, i] = (n * zr - z * r) / (n * zz - z * z)
            peak[j, i] = _commonest(angles[:n], counts)
    return slope, peak


@step
def _commonest(angles: np.ndarray, counts: np.ndarray) -> float:
    """The peak of a 5° histogram, moved to the mean of the angles near it: the fit needs better than 5°."""
    for n in range(_BINS):
        counts[n] = 0
    for angle in angles:
        counts[math.floor(angle * (_BINS / 180)) % _BINS] += 1
    peak, most = 0.0, -1
    for n in range(_BINS):
        count = counts[n - 1] + 2 * counts[n] + counts[(n + 1) % _BINS]
        if count > most:
            peak, most = (n + 0.5) * (180 / _BINS), count
    for _ in range(2):
        total, near = 0.0, 0
        for angle in angles:
            away = angle - peak - 180 * np.rint((angle - peak) * (1 / 180))
            if abs(away) <= _NEAR_PEAK:
                total, near = total + away, near + 1
        peak += total / max(near, 1)
    return peak - 180 * np.rint(peak / 180)
