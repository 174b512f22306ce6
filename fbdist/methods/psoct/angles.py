"""Angles of axes, in degrees from +x toward +y, and the doubled form in which they may be averaged.

The polynomials stand in for the maths library, whose last bit may depend on a value's place in its array.
"""

import math

import numpy as np

from fbdist.compiled import kernel, step
from fbdist.methods.simd import LANES, Floats, Vec, fma, load, sqrt, store, where

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(6, -1, -1))
#: Adding this and taking it away again rounds a float32 to a whole number.
_ROUNDER = 1.5 * 2**23


def _fit_arctangent() -> tuple[float, ...]:
    """arctan(t) / t in degrees for t up to 1, as a polynomial in t², highest power first."""
    fit = np.polynomial.Chebyshev.interpolate(
        lambda square: np.degrees(np.arctan(np.sqrt(square))) / np.sqrt(square), 7, domain=[0, 1]
    )
    return tuple(round(float(c), 7) for c in fit.convert(kind=np.polynomial.Polynomial).coef[::-1])


_ARCTANGENT = _fit_arctangent()


@step
def _series(terms: tuple[float, ...], x: Vec) -> Vec:
    total = fma(x, terms[0], terms[1])
    for k in range(2, len(terms)):
        total = fma(total, x, terms[k])
    return total


@step
def magnitude(x: Vec) -> Vec:
    return where(x > 0.0, x, 0.0 - x)


@step
def axis_of(degrees: Vec) -> tuple[Vec, Vec]:
    """The cosine and sine, up to a sign that they share."""
    half_turns = (degrees * (1 / 180) + _ROUNDER) - _ROUNDER
    radians = fma(half_turns, -180.0, degrees) * (math.pi / 180)
    square = radians * radians
    return _series(_COSINE, square), _series(_SINE, square) * radians


@step
def angle_of(x: Vec, y: Vec) -> Vec:
    """The angle of the axis through (x, y), from −90 to 90."""
    run, rise = magnitude(x), magnitude(y)
    steep = rise > run
    ratio = where(steep, run, rise) / (where(steep, rise, run) + 1e-37)
    angle = _series(_ARCTANGENT, ratio * ratio) * ratio
    angle = where(steep, 90.0 - angle, angle)
    return where(where(x > 0.0, y, 0.0 - y) > 0.0, angle, 0.0 - angle)


def in_vectors(rows: int, pixels: int) -> Floats:
    """Zeros (rows, pixels or a few more), so that each row is a whole number of vectors."""
    return np.zeros((rows, -(-pixels // LANES) * LANES), np.float32)


def doubled(birefringence: Floats, angle: Floats) -> Floats:
    """(3, ...): birefringence, and it times the cosine and sine of twice the angle. These may be summed."""
    rows = in_vectors(3, angle.size)
    rows[0, : angle.size], rows[1, : angle.size] = birefringence.ravel(), angle.ravel()
    _double(rows)
    return rows[:, : angle.size].reshape(3, *angle.shape)


def halved(cosine: Floats, sine: Floats) -> Floats:
    """The angle, given any multiple of the cosine and sine of twice it. NaN stays NaN."""
    rows = in_vectors(2, sine.size)
    rows[0, : sine.size], rows[1, : sine.size] = cosine.ravel(), sine.ravel()
    _halve(rows)
    return rows[0, : sine.size].reshape(sine.shape)


@kernel
def _double(rows: Floats) -> None:
    pitch = rows.shape[1]
    for at in range(0, pitch, LANES):
        weight = magnitude(load(rows, at))
        c, s = axis_of(load(rows, pitch + at))
        store(rows, pitch + at, weight * (c * c - s * s))
        store(rows, 2 * pitch + at, weight * c * s * 2.0)


@kernel
def _halve(rows: Floats) -> None:
    pitch = rows.shape[1]
    for at in range(0, pitch, LANES):
        c, s = load(rows, at), load(rows, pitch + at)
        length = sqrt(c * c + s * s)
        store(rows, at, angle_of(where(c > 0.0, length + c, s), where(c > 0.0, s, length - c)))
