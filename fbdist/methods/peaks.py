"""The peaks of FODs."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.methods import harmonics
from fbdist.methods.amplitudes import Climber, amplitude, climb, climber, series_of, whole_groups
from fbdist.methods.simd import LANES, Floats, load, store

MOST_PEAKS = 3
#: A sharp FOD that is cut at lmax rings. At lmax 4 the side lobes of two fibres add up to 22% of a peak.
LEAST_RELATIVE_AMPLITUDE = 0.25
#: Maxima nearer than 20° are one peak.
_SAME_PEAK_COSINE = float(np.cos(np.radians(20)))


class Peaks(NamedTuple):
    """The highest first. Both arrays are zero where a cell has fewer peaks."""

    #: (peak, xyz, ...), of unit length.
    directions: NDArray[np.float32]
    #: (peak, ...)
    amplitudes: NDArray[np.float32]


def find_peaks(fod: NDArray[Any], flat: bool = False) -> Peaks:
    """Up to three peaks of each FOD (coefficient, ...). With `flat`, those within the xy plane."""
    lmax, series = harmonics.lmax_of(len(fod)), series_of(fod)
    series = series.reshape(-1, series.shape[-1])
    found = np.zeros((len(series), MOST_PEAKS, 4), np.float32)
    if lmax:
        _search(series, *_mesh(lmax, flat), climber(lmax, flat), found)
    by_peak = np.moveaxis(found, 0, -1).reshape(MOST_PEAKS, 4, *fod.shape[1:])
    return Peaks(np.ascontiguousarray(by_peak[:, :3]), np.ascontiguousarray(by_peak[:, 3]))


@functools.cache
def _mesh(lmax: int, flat: bool) -> tuple[Floats, NDArray[np.intp]]:
    """Axes (xyz, n) that are close enough to tell peaks apart, and each one's neighbours."""
    if flat:
        angles = np.linspace(0, np.pi, whole_groups(6 * lmax), endpoint=False)
        axes = np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)
    else:
        axes = harmonics.hemisphere(whole_groups(4 * max(lmax, 6) ** 2))
    nearest = np.argsort(-np.abs(axes @ axes.T).round(12), kind="stable")[:, 1 : 3 if flat else 7]
    return np.ascontiguousarray(axes.T, np.float32), np.ascontiguousarray(nearest)


@step
def _insert(peaks: Floats, x: float, y: float, z: float, height: float) -> None:
    """Add a peak to those of a cell, in order of height, unless it is there already."""
    place = MOST_PEAKS - 1
    for n in range(MOST_PEAKS):
        if abs(peaks[n, 0] * x + peaks[n, 1] * y + peaks[n, 2] * z) > _SAME_PEAK_COSINE:
            place = n
            break
    if not height > peaks[place, 3]:
        return
    while place and peaks[place - 1, 3] < height:
        for c in range(4):
            peaks[place, c] = peaks[place - 1, c]
        place -= 1
    peaks[place, 0], peaks[place, 1], peaks[place, 2], peaks[place, 3] = x, y, z, height


@kernel
def _search(
    series: Floats, axes: Floats, neighbours: NDArray[np.intp], climber: Climber, found: Floats
) -> None:
    count = len(neighbours)
    values = np.empty(count, np.float32)
    for cell in range(len(series)):
        terms, peaks, highest = series[cell], found[cell], np.float64(0)
        for at in range(0, count, LANES):
            xs, ys, zs = load(axes, at), load(axes, count + at), load(axes, 2 * count + at)
            store(values, at, amplitude(terms, climber.lmax, xs, ys, zs))
        for n in range(count):
            highest = max(highest, np.float64(values[n]))
        for n in range(count):
            # The mesh passes beside a peak, so a start may be somewhat lower than a peak must be.
            is_start = values[n] > 0.8 * LEAST_RELATIVE_AMPLITUDE * highest
            for other in range(neighbours.shape[1] if is_start else 0):
                is_start &= values[n] >= values[neighbours[n, other]]
            if is_start:
                start = np.float64(axes[0, n]), np.float64(axes[1, n]), np.float64(axes[2, n])
                (x, y, z), height = climb(terms, start, climber)
                _insert(peaks, x, y, z, height)
        for n in range(1, MOST_PEAKS):
            if peaks[n, 3] < LEAST_RELATIVE_AMPLITUDE * peaks[0, 3]:
                for c in range(4):
                    peaks[n, c] = 0
