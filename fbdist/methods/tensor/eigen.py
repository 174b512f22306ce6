"""A branch-free eigen solve of symmetric 3 × 3 tensors, a vector of them at a time."""

import numpy as np

from fbdist.compiled import step
from fbdist.methods.simd import Vec, fma, sqrt, where

#: Under this confidence the two smallest eigenvalues are equal within float32 rounding: no axis exists.
LEAST_CONFIDENCE = 1e-3
LEAST_TRACE = 1e-32


def _fit_smallest_root() -> tuple[float, ...]:
    """The smallest root of β³ − 3β − 2r, as a polynomial in s = √(1 − r), highest power first.

    The root has a square-root singularity in r, but is smooth in s.
    """
    fit = np.polynomial.Chebyshev.interpolate(
        lambda s: 2 * np.cos(np.arccos(1 - s * s) / 3 + 2 * np.pi / 3), 7, domain=[0, np.sqrt(2)]
    )
    # Rounded, so that every machine's linear algebra gives the same constants.
    return tuple(round(float(c), 10) for c in fit.convert(kind=np.polynomial.Polynomial).coef[::-1])


_ROOT = _fit_smallest_root()


@step
def _root_of(value: Vec) -> Vec:
    """The square root of a value that rounding may have pushed below zero."""
    return sqrt(where(value > 0.0, value, 0.0))


@step
def _smallest_root(half_determinant: Vec) -> Vec:
    s, c = _root_of(1.0 - half_determinant), _ROOT
    square = s * s
    high = fma(fma(c[0], s, c[1]), square, fma(c[2], s, c[3]))
    low = fma(fma(c[4], s, c[5]), square, fma(c[6], s, c[7]))
    return fma(high, square * square, low)


@step
def decay(x: Vec) -> Vec:
    """exp(−x) for x from 0 to 20, as the 16th power of a short series."""
    t = x * (-1 / 16)
    e = fma(fma(fma(fma(t, 1 / 24, 1 / 6), t, 0.5), t, 1.0), t, 1.0)
    e = e * e
    e = e * e
    e = e * e
    return e * e


@step
def _anisotropy(middle_gap: Vec, top_gap: Vec) -> Vec:
    """FA (Kjer et al. 2025) from the other two eigenvalues' distances to the smallest, over γ."""
    a, b = decay(middle_gap), decay(top_gap)
    p, q, r = 1.0 - a, a - b, 1.0 - b
    return sqrt(fma(p, p, fma(q, q, r * r)) * 0.5 / fma(a, a, fma(b, b, 1.0)))


@step
def _null_vector(xx: Vec, yy: Vec, zz: Vec, xy: Vec, xz: Vec, yz: Vec) -> tuple[Vec, Vec, Vec]:
    """Every column of a rank-2 matrix's adjugate spans its null space; take the longest."""
    axx, ayy, azz = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    axy, axz, ayz = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    second = ayy > axx
    x, y, z = where(second, axy, axx), where(second, ayy, axy), where(second, ayz, axz)
    third = azz > where(second, ayy, axx)
    return where(third, axz, x), where(third, ayz, y), where(third, azz, z)


@step
def _deviator(xx: Vec, yy: Vec, zz: Vec, xy: Vec, xz: Vec, yz: Vec, unit: Vec) -> tuple[Vec, ...]:
    """A tensor times `unit`, less its mean eigenvalue; then its eigenvalues' spread, and r of their cubic."""
    xx, yy, zz = fma(xx, unit, -1 / 3), fma(yy, unit, -1 / 3), fma(zz, unit, -1 / 3)
    xy, xz, yz = xy * unit, xz * unit, yz * unit
    diagonal, others = fma(xx, xx, fma(yy, yy, zz * zz)), fma(xy, xy, fma(xz, xz, yz * yz))
    variance = fma(diagonal, 1 / 6, others * (1 / 3))
    spread = sqrt(variance)
    determinant = fma(xx, yy * zz - yz * yz, fma(xy, xz * yz - xy * zz, xz * (xy * yz - yy * xz)))
    return xx, yy, zz, xy, xz, yz, spread, determinant / (variance * spread * 2.0)


@step
def solve(
    xx: Vec, yy: Vec, zz: Vec, xy: Vec, xz: Vec, yz: Vec, per_gamma: float
) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    """The unit eigenvector (x, y, z) of the smallest eigenvalue, FA and confidence.

    All five are zero for a flat, isotropic or non-finite tensor. Where the two smallest eigenvalues
    are equal, the vector alone is zero.
    """
    trace = xx + yy + zz
    unit = 1.0 / trace
    xx, yy, zz, xy, xz, yz, spread, r = _deviator(xx, yy, zz, xy, xz, yz, unit)

    # The eigenvalues, summing to one, are 1/3 + spread × root.
    low = _smallest_root(r)
    apart = _root_of(fma(low * low, -0.75, 3.0))
    middle_gap, top_gap = spread * (low * -1.5 - apart), spread * fma(low, -1.5, apart)
    shift = spread * low
    confidence = middle_gap / (top_gap + shift + 1 / 3)
    fa = _anisotropy(middle_gap * per_gamma, top_gap * per_gamma)

    x, y, z = _null_vector(xx - shift, yy - shift, zz - shift, xy, xz, yz)
    scale = 1.0 / sqrt(fma(x, x, fma(y, y, z * z)))
    valid = (trace > LEAST_TRACE) & (unit > 0.0) & (spread > 1e-6)
    axis = valid & (confidence > LEAST_CONFIDENCE)
    confidence = where(valid & (confidence > 0.0), where(confidence > 1.0, 1.0, confidence), 0.0)
    x, y, z = where(axis, x * scale, 0.0), where(axis, y * scale, 0.0), where(axis, z * scale, 0.0)
    return x, y, z, where(valid, fa, 0.0), confidence


@step
def solve_in_plane(xx: Vec, yy: Vec, xy: Vec, per_gamma: float) -> tuple[Vec, Vec, Vec, Vec]:
    """The unit eigenvector (x, y) of the smaller eigenvalue, FA and confidence; zero where none exists."""
    trace = xx + yy
    unit = 1.0 / trace
    lean, shear = (xx - yy) * unit, xy * unit * 2.0
    gap = sqrt(fma(lean, lean, shear * shear))  # between the eigenvalues, when they sum to one
    gap = where(gap > 1.0, 1.0, gap)
    confidence, ratio = gap * 2.0 / (gap + 1.0), decay(gap * per_gamma)
    fa = (1.0 - ratio) / sqrt(fma(ratio, ratio, 1.0))
    # Of the two ways to write the vector, take the one in which nothing cancels.
    x, y = where(lean > 0.0, 0.0 - shear, gap - lean), where(lean > 0.0, gap + lean, 0.0 - shear)
    scale = 1.0 / sqrt(fma(x, x, y * y))
    valid = (trace > LEAST_TRACE) & (unit > 0.0) & (confidence > LEAST_CONFIDENCE)
    x, y = where(valid, x * scale, 0.0), where(valid, y * scale, 0.0)
    return x, y, where(valid, fa, 0.0), where(valid, confidence, 0.0)


@step
def solve_shape(xx: Vec, yy: Vec, zz: Vec, xy: Vec, xz: Vec, yz: Vec) -> tuple[Vec, ...]:
    """The unit eigenvector (x, y, z) of the largest eigenvalue, planarity, and the eigenvalues, falling.

    Where the two largest eigenvalues are equal, the vector is zero.
    """
    trace = xx + yy + zz
    xx, yy, zz, xy, xz, yz, spread, r = _deviator(xx, yy, zz, xy, xz, yz, 1.0 / trace)
    valid = (trace > LEAST_TRACE) & (spread > 1e-6)
    high = where(valid, spread * _smallest_root(0.0 - r) * -1.0, 0.0)
    low = where(valid, spread * _smallest_root(r), 0.0)
    first, second, third = high + 1 / 3, 1 / 3 - high - low, low + 1 / 3
    third = where(third > 0.0, third, 0.0)
    second = where(second > first, first, where(third > second, third, second))
    planarity = (first - second) / first
    x, y, z = _null_vector(high - xx, high - yy, high - zz, 0.0 - xy, 0.0 - xz, 0.0 - yz)
    scale, axis = 1.0 / sqrt(fma(x, x, fma(y, y, z * z))), planarity > LEAST_CONFIDENCE
    x, y, z = where(axis, x * scale, 0.0), where(axis, y * scale, 0.0), where(axis, z * scale, 0.0)
    return x, y, z, planarity, first * trace, second * trace, third * trace
