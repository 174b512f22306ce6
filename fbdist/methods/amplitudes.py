"""An FOD's amplitude in many directions at once, and the climb to its nearest peak.

Kernels take an FOD as a *series*: its weights on the moments of `harmonics`, in the order in which
Horner's rule meets them. That needs no trigonometry, and series interpolate like coefficients.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.methods import harmonics
from fbdist.methods.simd import LANES, Floats, Vec, fma, load, splat, store

#: Tables of directions hold a multiple of this many, which is whole vectors on every CPU.
GROUP = 16
Axis = tuple[float, float, float]

#: Where an FOD is probed about a direction, in the tangent plane.
_STENCIL = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)], np.float64)
_MOST_CLIMBS = 50


def whole_groups(count: float) -> int:
    return GROUP * max(1, math.ceil(count / GROUP))


@functools.cache
def _from_coefficients(lmax: int) -> NDArray[np.float64]:
    powers = harmonics.moment_powers(lmax)
    order = sorted(powers, key=lambda power: (abs(power[0]), -power[1], -power[0]))
    return np.ascontiguousarray(harmonics.from_moments(lmax).T[[powers.index(power) for power in order]])


def series_of(fod: NDArray[Any]) -> Floats:
    """FODs (coefficient, ...) as series (..., term), padded to whole groups."""
    cells = np.ascontiguousarray(fod, np.float32).reshape(len(fod), -1)
    series = np.zeros((cells.shape[1], whole_groups(len(fod))), np.float32)
    matrix = _from_coefficients(harmonics.lmax_of(len(fod)))
    terms, coefficients = map(np.ascontiguousarray, np.nonzero(matrix))
    _convert(cells, terms, coefficients, matrix[terms, coefficients], series)
    return series.reshape(*fod.shape[1:], series.shape[1])


@kernel
def _convert(
    cells: Floats,
    terms: NDArray[np.intp],
    coefficients: NDArray[np.intp],
    weights: NDArray[np.float64],
    series: Floats,
) -> None:
    # Not a matrix product, as BLAS rounds a cell differently according to its place in the array.
    sums = np.empty(len(cells))
    for cell in range(len(series)):
        if cells[0, cell] != 0:
            sums[:] = 0
            for n in range(len(terms)):
                sums[np.uint64(terms[n])] += weights[n] * cells[np.uint64(coefficients[n]), cell]
            for term in range(len(sums)):
                series[cell, term] = sums[term]


@step
def amplitude(series: Floats, lmax: int, x: Vec, y: Vec, z: Vec) -> Vec:
    """At unit directions."""
    square, even, odd, real, imaginary = z * z, splat(series[0]), splat(0.0), x, y
    n = lmax // 2 + 1
    for term in range(1, n):
        even = fma(even, square, series[np.uint64(term)])
    for m in range(1, lmax + 1):
        a, b = splat(series[np.uint64(n)]), splat(series[np.uint64(n + 1)])
        n += 2
        for _ in range((lmax - m) >> 1):
            a, b = fma(a, square, series[np.uint64(n)]), fma(b, square, series[np.uint64(n + 1)])
            n += 2
        if m & 1:
            odd = odd + fma(a, real, b * imaginary)
        else:
            even = even + fma(a, real, b * imaginary)
        real, imaginary = real * x - imaginary * y, fma(real, y, imaginary * x)
    return fma(odd, z, even)


@step
def tangents(h: Axis) -> tuple[Axis, Axis]:
    """Two unit vectors across `h`. For a direction in the xy plane, the first is in that plane too."""
    x, y, z = h
    a, b, c = (-y, x, 0.0) if abs(z) < 0.9 else (0.0, -z, y)
    scale = 1 / math.sqrt(a * a + b * b + c * c)
    a, b, c = a * scale, b * scale, c * scale
    return (a, b, c), (y * c - z * b, z * a - x * c, x * b - y * a)


@step
def in_frame(h: Axis, u: Axis, v: Axis, a: Vec, b: Vec, c: Vec) -> tuple[Vec, Vec, Vec]:
    """The directions a·h + b·u + c·v."""
    return (
        fma(a, h[0], fma(b, u[0], c * v[0])),
        fma(a, h[1], fma(b, u[1], c * v[1])),
        fma(a, h[2], fma(b, u[2], c * v[2])),
    )


class Climber(NamedTuple):
    """What `climb` needs. It holds scratch space, so threads must not share one."""

    lmax: int
    #: Whether directions stay in the xy plane.
    flat: bool
    #: Between the points of the stencil, in radians.
    spacing: float
    #: [along the direction, along each tangent][point]
    stencil: Floats
    values: Floats


def climber(lmax: int, flat: bool) -> Climber:
    spacing, stencil = 0.3 / max(lmax, 4), np.zeros((3, GROUP), np.float32)
    points = np.column_stack([np.ones(len(_STENCIL)), spacing * _STENCIL])
    stencil[:, : len(points)] = (points / np.linalg.norm(points, axis=1, keepdims=True)).T
    return Climber(lmax, flat, spacing, stencil.ravel(), np.zeros(GROUP, np.float32))


@step
def _newton_move(f: Floats, flat: bool) -> tuple[float, float, float]:
    """The move toward the peak, in stencil spacings, and the amplitude that it promises.

    The Hessian is shifted where it has to be, so that the move goes uphill and at most four spacings.
    """
    centre = np.float64(f[0])
    gu, gv = 0.5 * (f[1] - f[2]), 0.0 if flat else 0.5 * (f[3] - f[4])
    uu = f[1] - centre + f[2] - centre
    vv = uu if flat else f[3] - centre + f[4] - centre
    uv = 0.0 if flat else 0.5 * (f[5] - centre + f[6] - centre - uu - vv)
    largest = 0.5 * (uu + vv) + math.sqrt(0.25 * (uu - vv) ** 2 + uv * uv)
    shift = max(0.0, largest + 0.25 * math.sqrt(gu * gu + gv * gv) + 1e-6 * abs(centre) + 1e-30)
    uu, vv = shift - uu, shift - vv
    scale = 1 / (uu * vv - uv * uv)
    du, dv = (vv * gu + uv * gv) * scale, (uv * gu + uu * gv) * scale
    return du, dv, centre + 0.5 * (gu * du + gv * dv)


@step
def climb(series: Floats, h: Axis, climber: Climber) -> tuple[Axis, float]:
    """The peak that lies uphill of a unit direction, and its amplitude."""
    height, stencil = 0.0, climber.stencil
    for _ in range(_MOST_CLIMBS):
        u, v = tangents(h)
        for at in range(0, len(_STENCIL), LANES):
            a, b, c = load(stencil, at), load(stencil, GROUP + at), load(stencil, 2 * GROUP + at)
            xs, ys, zs = in_frame(h, u, v, a, b, c)
            store(climber.values, at, amplitude(series, climber.lmax, xs, ys, zs))
        du, dv, height = _newton_move(climber.values, climber.flat)
        p, q = du * climber.spacing, dv * climber.spacing
        x, y, z = h[0] + p * u[0] + q * v[0], h[1] + p * u[1] + q * v[1], h[2] + p * u[2] + q * v[2]
        scale = 1 / math.sqrt(x * x + y * y + z * z)
        h = x * scale, y * scale, z * scale
        # After a move this short, what is left of the way is about a hundredth of it.
        if not du * du + dv * dv > 0.5:
            break
    return h, height
