"""Measures of how well two sets of FODs (voxel, coefficient), or of peaks (voxel, peak, 3), agree."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.methods.peaks import MOST_PEAKS, find_peaks

Values = NDArray[np.floating[Any]]
PEAKS = MOST_PEAKS
#: Peaks this many degrees apart are different fibres.
MATCH_DEGREES = 25
#: A peak steeper than this many degrees to a section has no direction in it worth comparing.
STEEPEST_DEGREES = 60


def peaks_of(fods: Values) -> Values:
    """Highest first, as long as they are high, and zero where there are fewer."""
    directions, amplitudes = find_peaks(np.ascontiguousarray(fods.T, np.float32))
    return np.moveaxis(directions * amplitudes[:, None], -1, 0)


def angular_correlation(a: Values, b: Values) -> Values:
    """Over the orders that both have, without the constant (Anderson 2005)."""
    count = min(a.shape[1], b.shape[1])
    return (unit(a[:, 1:count]) * unit(b[:, 1:count])).sum(1)


class PeakErrors(NamedTuple):
    #: Degrees from the highest true peak to the nearest other one.
    angle: Values
    missed: NDArray[np.int64]
    extra: NDArray[np.int64]


def peak_errors(true: Values, other: Values) -> PeakErrors:
    """Peaks are paired nearest first, so one cannot stand for two."""
    cosines = np.abs(np.einsum("vac,vbc->vab", unit(true), unit(other)))
    angle = np.degrees(np.arccos(cosines[:, 0].max(1).clip(0, 1)))
    voxels, paired = np.arange(len(true)), np.zeros(len(true), np.int64)
    for _ in range(true.shape[1]):
        a, b = np.divmod(cosines.reshape(len(true), true.shape[1] * other.shape[1]).argmax(1), other.shape[1])
        paired += cosines[voxels, a, b] > np.cos(np.radians(MATCH_DEGREES))
        cosines[voxels, a], cosines[voxels, :, b] = 0, 0
    return PeakErrors(angle, true.any(-1).sum(1) - paired, other.any(-1).sum(1) - paired)


def projected(peaks: Values, normals: Values) -> tuple[Values, Values]:
    """The peaks within planes, without the steep ones; and how steep the highest is, in degrees."""
    normals = unit(normals)[:, None]
    sines = (unit(peaks) * normals).sum(-1, keepdims=True)
    flat = (unit(peaks) - sines * normals) * (np.abs(sines) <= np.sin(np.radians(STEEPEST_DEGREES)))
    return flat, np.degrees(np.arcsin(np.abs(sines[:, 0, 0]).clip(0, 1)))


def correlation(a: Values, b: Values) -> float:
    """Pearson's, or NaN if there is none."""
    return float(np.corrcoef(a, b)[0, 1]) if len(a) > 1 and np.ptp(a) > 0 and np.ptp(b) > 0 else np.nan


def track_overlap(a: Values, b: Values) -> tuple[float, float, float]:
    """Of two track densities: the Dice of the visited voxels, plain and weighted, and Pearson's r."""
    if not (a.any() and b.any()):
        return np.nan, np.nan, np.nan
    both = (a > 0) & (b > 0)
    weighted = (a[both].sum() / a.sum() + b[both].sum() / b.sum()) / 2
    return (
        float(2 * both.sum() / (np.count_nonzero(a) + np.count_nonzero(b))),
        float(weighted),
        correlation(a, b),
    )


def unit(vectors: Values) -> NDArray[np.float64]:
    vectors = vectors.astype(np.float64)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
