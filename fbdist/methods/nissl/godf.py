"""The glial-row orientation distribution function (gODF) of each tile, its peaks and their interval.

Angles here are the paper's: degrees from 0 to 180, anticlockwise from image right with y up.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from fbdist.compiled import kernel, step
from fbdist.methods.field import DIRECTION_UNIT
from fbdist.methods.random import uniform

#: Bin n is centred on n × BIN_DEGREES.
BINS, BIN_DEGREES = 60, 3
RESAMPLES = 500
#: Peaks are those of the gODF smoothed by a Gaussian of this many degrees.
SMOOTHING_DEGREES = 9.0
#: A second peak has at least this share of the first one's height.
_LEAST_SECOND = 0.25
#: The bootstrap resamples squares of about this many ρ a side, and at most this many along a tile's side.
_SQUARE_RHOS, _MOST_SQUARES = 3.0, 8
#: Errors of angle are taken to be correlated as a Gaussian of this many ρ: √2 from the window, and the
#: rest from the length of a row of cells. It was chosen on phantoms.
_CORRELATION_RHOS = 1.75
#: A sliver has directions in under this share of a tile, and in less than a square of this many ρ. Its few
#: pixels share one window, so they agree whatever the tissue: it gets no coherence, and an interval of 180°.
_LEAST_SHARE, _ENOUGH_RHOS = 0.25, 6.0
#: Angles are counted in integers, this many to a bin, so that sums are exact.
_FINE = 256
_QUARTER = _FINE * BINS // 2

Floats = NDArray[np.float32]


class TileMeasures(NamedTuple):
    """Maps (rows, columns) of tiles. Angles and the interval are NaN where there is no such peak."""

    #: (BINS, rows, columns): the share of the tile's fibre pixels in each bin.
    godf: Floats
    peak_angle: Floats
    second_peak_angle: Floats
    #: The width of the 95% interval, which is centred on `peak_angle`.
    peak_interval: Floats
    #: The length of the mean of the doubled angles' unit vectors.
    coherence: Floats
    #: The paper's: the length of the mean of the unit vectors themselves, all pointing upward.
    paper_coherence: Floats
    #: The pixels with a direction, over those of a whole tile.
    fibre_share: Floats


class _Tables(NamedTuple):
    #: The angle from the nearer axis in fine steps, by a stored direction's smaller component.
    arcsine: NDArray[np.int32]
    #: (BINS, BINS): what a count in one bin adds to the smoothed gODF.
    smoothing: Floats
    #: Student's 97.5% point over the normal one, by degrees of freedom.
    student: NDArray[np.float64]


def _tables() -> _Tables:
    arcsine = np.rint(np.arcsin(np.arange(DIRECTION_UNIT + 1) / DIRECTION_UNIT) * (2 * _QUARTER / np.pi))
    apart = (np.subtract.outer(np.arange(BINS), np.arange(BINS)) + BINS // 2) % BINS - BINS // 2
    smoothing = np.exp(-0.5 * (apart * BIN_DEGREES / SMOOTHING_DEGREES) ** 2).round(12)
    student = stdtrit(np.arange(_MOST_SQUARES**2).clip(1), 0.975) / 1.96
    return _Tables(arcsine.astype(np.int32), smoothing.astype(np.float32), student)


def measure_tiles(
    directions: NDArray[np.int16], tile: tuple[int, int], rho_vox: tuple[float, float]
) -> TileMeasures:
    """Of stored directions (3, y, x). A tile that the array's edge cuts short uses the pixels that it has."""
    rows, columns = (-(-n // side) for n, side in zip(directions.shape[1:], tile, strict=True))
    godf, angles = (
        np.zeros((BINS, rows, columns), np.float32),
        np.full((3, rows, columns), np.nan, np.float32),
    )
    out = TileMeasures(godf, angles[0], angles[1], angles[2], *np.zeros((3, rows, columns), np.float32))
    _measure(np.ascontiguousarray(directions), tile, (float(rho_vox[0]), float(rho_vox[1])), _tables(), out)
    return out


def peaks_of(histogram: NDArray[Any], most: int = 3) -> list[float]:
    """Of any one histogram over the bins, by the rules of a tile's peaks, highest first."""
    curve = _tables().smoothing.astype(np.float64) @ histogram
    before, after = np.roll(curve, 1), np.roll(curve, -1)
    tops = np.flatnonzero((before < curve) & (curve >= after) & (curve >= _LEAST_SECOND * curve.max()))
    tops = tops[np.argsort(-curve[tops], kind="stable")][:most]
    return (
        (tops + (after - before)[tops] / (2 * (2 * curve - before - after)[tops])) * BIN_DEGREES % 180
    ).tolist()


def angle_between(a: Any, b: Any) -> Any:
    """Degrees, from 0 to 90, between axes that are given in degrees."""
    return np.abs((np.subtract(a, b) + 90) % 180 - 90)


@step
def _count(
    xs: NDArray[np.int16], ys: NDArray[np.int16], arcsine: NDArray[np.int32], counts: Any, shared: Any
) -> tuple[Any, Any, Any, Any]:
    """Add a run of pixels to their nearest bins in `counts`, and to the two bins around them in `shared`.

    Sharing keeps the mean angle, so peaks are not drawn to the bins. Returns the sum of doubled angles,
    and that of the directions turned upward.
    """
    cosines = sines = rights = ups = np.int64(0)
    for n in range(len(xs)):
        x, y = np.int64(xs[n]), -np.int64(ys[n])
        if x | y:
            fine = np.int64(arcsine[np.uint64(min(abs(x), abs(y)))])
            fine = fine if abs(y) <= abs(x) else _QUARTER - fine
            fine = fine if x * y >= 0 else 2 * _QUARTER - fine
            below, past = np.uint64(fine // _FINE), fine % _FINE
            counts[np.uint64((fine + _FINE // 2) // _FINE)] += 1
            shared[below] += _FINE - past
            shared[below + np.uint64(1)] += past
            cosines, sines = cosines + x * x - y * y, sines + 2 * x * y
            rights, ups = rights + (x if y > 0 else -x if y < 0 else abs(x)), ups + abs(y)
    return cosines, sines, rights, ups


@step
def _highest(curve: Floats) -> int:
    best, height = 0, curve[0]
    for n in range(1, BINS):
        if curve[n] > height:
            best, height = n, curve[n]
    return best


@step
def _summit(curve: Floats, n: int) -> float:
    """The angle of the top of the parabola through a bin and its neighbours."""
    before, here, after = float(curve[n - 1]), float(curve[n]), float(curve[(n + 1) % BINS])
    bend = 2 * here - before - after
    angle = np.float32((n + ((after - before) / (2 * bend) if bend > 0 else 0.0)) * BIN_DEGREES % 180)
    return float(angle) if angle < 180 else 0.0


@step
def _second_peak(curve: Floats, first: int) -> float:
    best, height = -1, _LEAST_SECOND * curve[first]
    for n in range(BINS):
        if n != first and curve[n] >= height and curve[n - 1] < curve[n] >= curve[(n + 1) % BINS]:
            best, height = n, curve[n]
    return _summit(curve, best) if best >= 0 else math.nan


@step
def _variance_of_mean(length: float, rho: float) -> float:
    """Of the mean over a length, for a correlated field of variance one."""
    t = length / (_CORRELATION_RHOS * rho * math.sqrt(2))
    return math.sqrt(math.pi) * math.erf(t) / t + math.expm1(-t * t) / (t * t)


@step
def _widening(rows: int, columns: int, down: int, across: int, rho: tuple[float, float]) -> float:
    """The true standard error over the bootstrap's, which takes adjoining squares to be independent."""
    tile = _variance_of_mean(rows, rho[0]) * _variance_of_mean(columns, rho[1])
    square = _variance_of_mean(rows / down, rho[0]) * _variance_of_mean(columns / across, rho[1])
    return math.sqrt(down * across * tile / (square - tile))


@kernel
def _bootstrap(curves: Floats, peak: float, picks: NDArray[np.float64]) -> float:
    """How far from `peak` 95% of the peaks lie when the squares' curves are drawn with replacement."""
    strays, total = np.zeros(91 * 20, np.int32), np.empty(BINS, np.float32)
    for resample in range(RESAMPLES):
        total[:] = 0
        for draw in range(len(curves)):
            curve = curves[int(picks[resample, draw] * len(curves))]
            for n in range(BINS):
                total[n] += curve[n]
        stray = abs(_summit(total, _highest(total)) - peak)
        strays[int(20 * min(stray, 180 - stray))] += 1
    twentieths = seen = 0
    while seen < 0.95 * RESAMPLES:
        twentieths, seen = twentieths + 1, seen + strays[twentieths]
    return twentieths / 20


@step
def _squares_along(length: int, rho: float) -> int:
    return min(max(int(length / (_SQUARE_RHOS * rho) + 0.5), 3), _MOST_SQUARES, length)


@kernel
def _measure(
    directions: NDArray[np.int16],
    tile: tuple[int, int],
    rho: tuple[float, float],
    tables: _Tables,
    out: TileMeasures,
) -> None:
    picks = np.empty((RESAMPLES, _MOST_SQUARES**2))  # the same for every tile, wherever it lies
    for resample, draw in np.ndindex(picks.shape):
        picks[resample, draw] = uniform(0, resample, draw)
    counts, shared = np.empty(BINS + 1, np.int64), np.empty(BINS + 2, np.int64)
    curves, whole = np.empty((_MOST_SQUARES**2, BINS), np.float32), np.empty(BINS, np.float32)
    for row, column in np.ndindex(out.coherence.shape):
        top, left = row * tile[0], column * tile[1]
        rows, columns = min(tile[0], directions.shape[1] - top), min(tile[1], directions.shape[2] - left)
        down, across = _squares_along(rows, rho[0]), _squares_along(columns, rho[1])
        counts[:], whole[:], squares, cosines, sines, rights, ups = 0, 0, 0, 0.0, 0.0, 0, 0
        for a, b in np.ndindex(down, across):
            shared[:], start, stop = 0, left + b * columns // across, left + (b + 1) * columns // across
            for j in range(top + a * rows // down, top + (a + 1) * rows // down):
                xs, ys = directions[0, j][start:stop], directions[1, j][start:stop]
                cosine, sine, right, up = _count(xs, ys, tables.arcsine, counts, shared)
                cosines, sines, rights, ups = cosines + cosine, sines + sine, rights + right, ups + up
            if shared.sum():
                curves[squares] = 0
                for source in range(BINS + 1):
                    for n in range(BINS):
                        curves[squares, n] += np.float32(shared[source]) * tables.smoothing[source % BINS, n]
                for n in range(BINS):
                    whole[n] += curves[squares, n]
                squares += 1
        if not squares:
            continue
        pixels, first = counts.sum(), _highest(whole)
        counts[0] += counts[BINS]
        for n in range(BINS):
            out.godf[n, row, column] = counts[n] / pixels
        out.fibre_share[row, column] = pixels / (tile[0] * tile[1])
        is_sliver = pixels < min(_LEAST_SHARE * tile[0] * tile[1], _ENOUGH_RHOS**2 * rho[0] * rho[1])
        if not is_sliver:
            out.coherence[row, column] = min(1.0, math.hypot(cosines, sines) / pixels / DIRECTION_UNIT**2)
            out.paper_coherence[row, column] = min(1.0, math.hypot(rights, ups) / pixels / DIRECTION_UNIT)
        peak, width = _summit(whole, first), 180.0
        if squares > 2 and not is_sliver:
            factor = tables.student[squares - 1] * _widening(rows, columns, down, across, rho)
            width = min(width, 2 * factor * _bootstrap(curves[:squares], peak, picks))
        out.peak_angle[row, column], out.peak_interval[row, column] = peak, width
        out.second_peak_angle[row, column] = _second_peak(whole, first)
