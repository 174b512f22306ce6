"""What the pixels around a fitted axis say of it. Arrays are of one section."""

import math

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.methods.field import DIRECTION_UNIT
from fbdist.methods.psoct.fit import ANGLE_UNIT, Expectation
from fbdist.methods.simd import Floats

Flags = NDArray[np.bool_]
#: In pixels: how wide the rim is on either side of an edge, and how far from it an axis is confirmed.
_RIM, _SUPPORT = 4, 5
#: How far the two functions here look, one after the other.
REACH = 2 + _RIM + _SUPPORT
_LEAST_COSINE = math.cos(math.radians(6)) * DIRECTION_UNIT**2
#: Below this share of the ceiling, or three times the noise, a pixel is background.
_DARK_SHARE = 1 / 30
#: A view's pixel is full of tissue if it has this share of the most that the view sees within two pixels.
_FULL_SHARE = 0.93


def _counts(flags: Flags, reach: int) -> NDArray[np.uint8]:
    """In the square around each pixel."""
    rows, columns = flags.shape
    wide = np.pad(flags.view(np.uint8), reach)
    tall = sum(wide[n : n + rows] for n in range(2 * reach + 1))
    return np.asarray(sum(np.asarray(tall)[:, n : n + columns] for n in range(2 * reach + 1)))


def false_rim(strengths: Floats, directions: NDArray[np.int16], expected: Expectation) -> Flags:
    """The pixels at the tissue's edge whose axis no pixel farther from the edge bears out.

    There the views hold unlike shares of tissue, and the fit takes the ratio of their birefringence for a
    steep fibre. `strengths` (view, y, x) are the apparent birefringence.
    """
    level = max(3 * expected.noise, _DARK_SHARE * expected.ceiling)
    brightest = strengths.max(0)
    dark, lit = brightest <= level, brightest > level
    background = dark & (_counts(dark, 1) >= 4)  # a lone dark pixel is a fibre along the beams
    if not background.any():
        return background
    near_edge = (_counts(background, _RIM) > 0) & (_counts(lit, _RIM) > 0)
    rim = _partly_filled(strengths, near_edge & lit, 2 * expected.noise) | (near_edge & dark)
    return _unconfirmed(np.ascontiguousarray(directions), rim, lit)


@kernel
def _partly_filled(strengths: Floats, near_edge: Flags, noise: float) -> Flags:
    """In any view. The crest of a thin bundle is not, and so is kept."""
    out, (rows, columns) = np.zeros_like(near_edge), near_edge.shape
    for j in range(rows):
        for i in range(columns):
            for view in range(len(strengths) if near_edge[j, i] else 0):
                for b in range(max(0, j - 2), min(rows, j + 3)):
                    for a in range(max(0, i - 2), min(columns, i + 3)):
                        out[j, i] |= strengths[view, j, i] + noise < _FULL_SHARE * strengths[view, b, a]
    return out


@kernel
def _unconfirmed(directions: NDArray[np.int16], rim: Flags, lit: Flags) -> Flags:
    out, (rows, columns) = rim.copy(), rim.shape
    for j in range(rows):
        for i in range(columns):
            if not rim[j, i]:
                continue
            for b in range(max(0, j - _SUPPORT), min(rows, j + _SUPPORT + 1)):
                for a in range(max(0, i - _SUPPORT), min(columns, i + _SUPPORT + 1)):
                    if not rim[b, a] and lit[b, a] == lit[j, i]:
                        dot = 0
                        for c in range(3):
                            dot += np.int64(directions[c, j, i]) * directions[c, b, a]
                        out[j, i] &= abs(dot) < _LEAST_COSINE
    return out


def sharpened(directions: NDArray[np.int16], uncertainty: NDArray[np.uint16]) -> NDArray[np.uint16]:
    """The expected error of each axis, given its eight neighbours.

    The fit knows only how large errors are on average. Where the neighbours agree as well as their noise
    allows, the pixel's distance from their mean is its error. The more the tissue itself varies, the less
    that distance says, and the fit's figure stands.
    """
    rows, columns = uncertainty.shape
    padded = np.zeros((4, rows + 2, columns + 2), np.float32)
    axes, weights = padded[:3, 1:-1, 1:-1], padded[3, 1:-1, 1:-1]
    np.multiply(directions, np.float32(180 / math.pi / DIRECTION_UNIT), out=axes)
    present = (directions[0] | directions[1] | directions[2]) != 0
    np.divide(
        present * np.float32(ANGLE_UNIT**2), np.square(np.maximum(uncertainty, 1), dtype="f4"), out=weights
    )
    return _sharpen(padded)


@kernel
def _sharpen(padded: Floats) -> NDArray[np.uint16]:
    """`padded` holds axes of the length that makes their differences degrees, and one over their variance."""
    rows, columns = padded.shape[1] - 2, padded.shape[2] - 2
    out, sums = np.zeros((rows, columns), np.uint16), np.empty((6, columns), np.float32)
    zero, one = np.float32(0), np.float32(1)
    count, weight, squares, mx, my, mz = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    for j in range(rows):
        sums[:] = 0
        x, y, z, own = padded[0, j + 1, 1:], padded[1, j + 1, 1:], padded[2, j + 1, 1:], padded[3, j + 1, 1:]
        for n in (0, 1, 2, 3, 5, 6, 7, 8):
            b, a = j + n // 3, n % 3
            xs, ys, zs, ws = padded[0, b, a:], padded[1, b, a:], padded[2, b, a:], padded[3, b, a:]
            for i in range(columns):
                sign, w = one if xs[i] * x[i] + ys[i] * y[i] + zs[i] * z[i] > 0 else -one, ws[i]
                u, v, t = sign * xs[i] - x[i], sign * ys[i] - y[i], sign * zs[i] - z[i]
                count[i], weight[i] = count[i] + (one if w > 0 else zero), weight[i] + w
                squares[i] += w * (u * u + v * v + t * t)
                mx[i], my[i], mz[i] = mx[i] + w * u, my[i] + w * v, mz[i] + w * t
        for i in range(columns):
            total, others = max(weight[i], np.float32(1e-15)), max(count[i], np.float32(2))
            noise = one / max(own[i], np.float32(1e-15))
            apart = (mx[i] * mx[i] + my[i] * my[i] + mz[i] * mz[i]) / (total * total)
            tissue = max(zero, (squares[i] / total - apart) * others / (others - one) - others / total)
            # Of the distance from the neighbours' mean, this share is expected to be the pixel's own error.
            share = noise / (noise + tissue + (tissue + others / total) / others) if count[i] >= 3 else zero
            expected = np.sqrt(share * share * apart + (one - share) * noise) if own[i] > 0 else zero
            out[j, i] = np.int32(min(expected, np.float32(90)) * np.float32(ANGLE_UNIT) + np.float32(0.5))
    return out
