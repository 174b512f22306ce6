"""Histograms of the in-plane and through-plane angles, with peak and FWHM (Liu et al. 2024).

Both angles repeat every 180°. Bin 0 starts at −90°.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.geometry.box import Box, Shape
from fbdist.methods.psoct.fit import ANGLE_UNIT

BINS, BIN_DEGREES = 36, 5
_BIN, _QUARTER = BIN_DEGREES * ANGLE_UNIT, 90 * ANGLE_UNIT
#: (..., bin, 2): the count, and the sum of the stored angles' distances from the bin's start.
Histograms = NDArray[np.int64]
Angles = NDArray[np.int16]


def cell_histograms(angle: Angles, mask: NDArray[np.uint8], cell: Shape) -> Histograms:
    """(z, y, x, bin, 2) for the cells of a stored angle map."""
    facing = np.zeros(Box.of(mask.shape).coarsened(cell).shape, np.int64)
    return _count(angle, angle, mask, cell, facing, False)


def rise_histograms(
    through_plane: Angles, in_plane: Angles, mask: NDArray[np.uint8], cell: Shape, peak: NDArray[Any]
) -> Histograms:
    """As `cell_histograms`, with each axis facing along its cell's in-plane `peak`.

    Otherwise a bundle along y would show two peaks, as (89°, 30°) lies beside (−89°, −30°).
    """
    return _count(through_plane, in_plane, mask, cell, np.rint(peak * ANGLE_UNIT).astype(np.int64), True)


def joint_histograms(in_plane: Angles, through_plane: Angles) -> Histograms:
    """(in-plane bin, 2, bin, 2) of some pixels: through-plane angles as they are, and reversed."""
    heading = np.minimum((in_plane.astype(np.intp) + _QUARTER) // _BIN, BINS - 1)
    out = np.empty((BINS, 2, BINS, 2), np.int64)
    for n, sign in enumerate((1, -1)):
        place, past = np.divmod((sign * through_plane.astype(np.intp) + _QUARTER) % (2 * _QUARTER), _BIN)
        for m, weights in enumerate((None, past)):
            out[:, n, :, m] = np.bincount(heading * BINS + place, weights, BINS**2).reshape(BINS, BINS)
    return out


@kernel
def _count(
    angle: Angles,
    in_plane: Angles,
    mask: NDArray[np.uint8],
    cell: Shape,
    facing: NDArray[np.int64],
    flip: bool,
) -> Histograms:
    out = np.zeros((*facing.shape, BINS, 2), np.int64)
    for k, j in np.ndindex(mask.shape[:2]):
        values, headings, kept = angle[k, j], in_plane[k, j], mask[k, j]
        for n in range(facing.shape[2]):
            bins, ahead = out[k // cell[0], j // cell[1], n], facing[k // cell[0], j // cell[1], n]
            for i in range(np.uint64(n * cell[2]), np.uint64(min(len(kept), (n + 1) * cell[2]))):
                if kept[i]:
                    value = -values[i] if flip and abs(headings[i] - ahead) > _QUARTER else values[i]
                    at = np.uint64(value + _QUARTER if value < _QUARTER else 0)
                    bins[at // np.uint64(_BIN), 0] += 1
                    bins[at // np.uint64(_BIN), 1] += np.int64(at % np.uint64(_BIN))
    return out


def peak_and_width(histograms: Histograms) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """In degrees, and zero for an empty histogram.

    The peak is the mean angle in the fullest bin and its two neighbours. The width at half of the maximum
    is interpolated between bins, so it is never below 5°.
    """
    fullest = histograms[..., 0].argmax(-1)
    order = (fullest[..., None] + np.arange(BINS)) % BINS
    counts, sums = (np.take_along_axis(histograms[..., n], order, -1) for n in (0, 1))
    near, empty = [-1, 0, 1], counts[..., 0] == 0
    offset = (sums[..., near] + counts[..., near] * near * _BIN).sum(-1) / counts[..., near].sum(-1).clip(1)
    peak = 90 - (180 - fullest * BIN_DEGREES - offset / ANGLE_UNIT) % 180
    width = _half_width(counts) + _half_width(np.roll(counts[..., ::-1], 1, -1))
    return np.where(empty, 0, peak), np.where(empty, 0, np.minimum(width * BIN_DEGREES, 180))


def _half_width(counts: NDArray[np.int64]) -> NDArray[np.float64]:
    """In bins, from the maximum in bin 0 to where the counts first fall below half of it."""
    half = counts[..., :1] / 2
    beyond = (counts < half).argmax(-1)[..., None]
    inner, outer = np.take_along_axis(counts, beyond - 1, -1), np.take_along_axis(counts, beyond, -1)
    return np.where(beyond > 0, beyond - 1 + (inner - half) / (inner - outer).clip(1), BINS)[..., 0]
