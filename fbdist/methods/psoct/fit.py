"""The 3D fibre axis and true birefringence that best explain the views of a pixel (Liu et al. 2024).

Write the unknown as w, along the fibre and of length √Δn, and let q be its projection across a view's
beam. The view measures the vector q·|q|, up to sign. So the square root of a measurement is linear in w:
each choice of the views' signs has a closed solution. Gauss–Newton polishes these on the paper's cost, the
squared distance between measured and predicted vectors, and the most probable one is kept.

Two views leave two solutions for a fibre in the plane of their beams, and the steeper one always needs
more birefringence. `Expectation` decides between them, and the loser adds to the uncertainty.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Shape
from fbdist.methods.field import DIRECTION_UNIT, FRACTION_UNIT, Field
from fbdist.methods.psoct.angles import angle_of, axis_of, in_vectors
from fbdist.methods.psoct.symmetric import Matrix, Vector, add_outer, dot, inverse, times, zero_matrix
from fbdist.methods.simd import LANES, Floats, Vec, fma, load, splat, sqrt, store, where

#: Angles are stored as degrees times this.
ANGLE_UNIT = 100
#: Noise is taken to follow Student's t with this many degrees of freedom, as real maps have outliers.
_FREEDOM = 7.0
#: Relative to a pixel's birefringence: float32 rounding, and the weight that a dark view keeps.
_LEAST_NOISE, _LEAST_WEIGHT = 2e-6, 1e-3
#: The ceiling over the birefringence that few pixels exceed.
HEADROOM = 1.5
_IN_PLANE, _THROUGH_PLANE, _RESIDUAL, _UNCERTAINTY = 3, 4, 5, 6


class Expectation(NamedTuple):
    """What a whole scan says about each of its pixels."""

    #: Each component of a measured vector of length d has the variance `noise`² + (`relative_noise`·d)².
    noise: float = 0.0
    relative_noise: float = 0.02
    #: True birefringence is equally likely up to here, and ever less likely above.
    ceiling: float = 1e30


def view_frame(tilt: float, tilt_axis: str = "y") -> NDArray[np.float64]:
    """Rows (x, y, z): the directions across the beam that a view calls 0° and 90°."""
    c, s = math.cos(math.radians(tilt)), math.sin(math.radians(tilt))
    return np.array([[c, 0, -s], [0, 1, 0]] if tilt_axis == "y" else [[1, 0, 0], [0, c, s]])


def fit_axes(views: Sequence[Sequence[Floats]], frames: NDArray[Any], expected: Expectation) -> Field:
    """`views` holds each one's apparent birefringence and angle (z, y, x), and `frames` its `view_frame`.

    A pixel gets no direction if any view is NaN there, or all are zero. One view gives the fibre in the
    section's plane that explains it.
    """
    shape: Shape = views[0][0].shape
    size = math.prod(shape)
    maps = in_vectors(2 * len(views), size)
    for row, values in zip(maps, (values for view in views for values in view), strict=True):
        row[:size].reshape(shape)[...] = values
    whole, strength = np.zeros((7, maps.shape[1]), np.int16), np.zeros(maps.shape[1], np.float32)
    frames = np.ascontiguousarray(frames, np.float32)
    if len(views) == 1:
        _fit_flat(maps, np.linalg.inv(frames[0, :, :2]), whole, strength)
    else:
        _fit(maps, frames, np.array(expected, np.float32), whole, strength)
    out = whole[:, :size].reshape(7, *shape)
    found = {"birefringence": strength[:size].reshape(shape), "in_plane": out[_IN_PLANE]}
    if len(views) > 1:
        found["through_plane"] = out[_THROUGH_PLANE]
        found |= {
            "residual": out[_RESIDUAL].view(np.uint16),
            "uncertainty": out[_UNCERTAINTY].view(np.uint16),
        }
    return Field(out[:3], found)


@step
def _across(frames: Floats, view: int, a: Vec, b: Vec) -> Vector:
    """The 3D vector that has the components (a, b) in a view."""
    f = frames[view]
    return fma(a, f[0, 0], b * f[1, 0]), fma(a, f[0, 1], b * f[1, 1]), fma(a, f[0, 2], b * f[1, 2])


@step
def _measured(seen: Floats, view: int) -> tuple[Vec, Vec, Vec]:
    """Birefringence over the pixel's mean, and the cosine and sine of the angle."""
    at = 3 * view * LANES
    return load(seen, at), load(seen, at + LANES), load(seen, at + 2 * LANES)


@step
def _misfit(seen: Floats, frames: Floats, view: int, w: Vector) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    """q, its length, and the measured vector less the predicted one."""
    f = frames[view]
    a, b = dot(w, (f[0, 0], f[0, 1], f[0, 2])), dot(w, (f[1, 0], f[1, 1], f[1, 2]))
    d, c, s = _measured(seen, view)
    length, d = sqrt(fma(a, a, fma(b, b, 1e-30))), where(fma(a, c, b * s) > 0.0, d, 0.0 - d)
    return a, b, length, d * c - a * length, d * s - b * length


@step
def _cost(seen: Floats, frames: Floats, w: Vector) -> Vec:
    total = splat(0.0)
    for view in range(len(frames)):
        _, _, _, u, v = _misfit(seen, frames, view, w)
        total = fma(u, u, fma(v, v, total))
    return total


@step
def _linear_covariance(seen: Floats, frames: Floats, floor: Vec) -> Matrix:
    """The covariance of w per unit of noise. An error in q along itself counts twice in q·|q|."""
    normal = zero_matrix()
    for view in range(len(frames)):
        d, c, s = _measured(seen, view)
        normal = add_outer(normal, _across(frames, view, c, s), (d + floor) * 4.0)
        normal = add_outer(normal, _across(frames, view, 0.0 - s, c), d + floor)
    return inverse(normal)


@step
def _linear_solution(seen: Floats, frames: Floats, floor: Vec, covariance: Matrix, signs: int) -> Vector:
    x = y = z = splat(0.0)
    for view in range(len(frames)):
        d, c, s = _measured(seen, view)
        pull = (d + floor) * sqrt(d) * (-4.0 if signs >> view & 1 else 4.0)
        u, v, w = _across(frames, view, c * pull, s * pull)
        x, y, z = x + u, y + v, z + w
    return times(covariance, (x, y, z))


@step
def _polished(seen: Floats, frames: Floats, covariance: Matrix, w: Vector) -> tuple[Vector, Vec]:
    """w and its cost, after a Gauss–Newton step if that helps. The curvature is that at the measurements."""
    x = y = z = before = splat(0.0)
    for view in range(len(frames)):
        a, b, length, u, v = _misfit(seen, frames, view, w)
        along = fma(a, u, b * v) / length
        p, q, r = _across(frames, view, fma(u, length, a * along), fma(v, length, b * along))
        x, y, z, before = x + p, y + q, z + r, fma(u, u, fma(v, v, before))
    x, y, z = times(covariance, (x, y, z))
    moved = w[0] + x, w[1] + y, w[2] + z
    after = _cost(seen, frames, moved)
    return _pick(before > after, moved, w), where(before > after, after, before)


@step
def _odds(cost: Vec, variance: Vec, strength: Vec, ceiling: Vec) -> Vec:
    """Likelihood times prior, as its fourth root, which stays within float32."""
    strength = where(strength > 1.0, strength, 1.0)  # the truth is never below the apparent mean
    excess = strength / ceiling
    excess = excess * excess
    prior = sqrt(sqrt(sqrt(strength) * fma(excess, excess, 1.0)))
    return 1.0 / (fma(cost / variance, 1 / _FREEDOM, 1.0) * prior + 1e-30)


@step
def _pick(condition: Vec, a: Vector, b: Vector) -> Vector:
    return where(condition, a[0], b[0]), where(condition, a[1], b[1]), where(condition, a[2], b[2])


@step
def _degrees_between(a: Vector, b: Vector) -> Vec:
    inner = dot(a, b)
    outer = dot(a, a) * dot(b, b) - inner * inner
    return angle_of(sqrt(inner * inner), sqrt(where(outer > 0.0, outer, 0.0)))


@step
def _store_axis(whole: NDArray[np.int16], at: int, valid: Vec, w: Vector) -> None:
    """The sign is chosen so that the stored in-plane angle is above −90° and at most 90°."""
    pitch, (x, y, z) = whole.shape[1], w
    angle = angle_of(x, y)
    angle = where(angle > -90 + 0.51 / ANGLE_UNIT, angle, 90.0)
    forward = where(angle > 45.0, y, where(angle > -45.0, x, 0.0 - y)) > 0.0
    scale = where(forward, DIRECTION_UNIT, -DIRECTION_UNIT) / sqrt(dot(w, w))
    x, y, z = x * scale, y * scale, z * scale
    store(whole, at, where(valid, x, 0.0))
    store(whole, pitch + at, where(valid, y, 0.0))
    store(whole, 2 * pitch + at, where(valid, z, 0.0))
    rise = angle_of(sqrt(fma(x, x, y * y)) + 1e-20, z)
    store(whole, _IN_PLANE * pitch + at, where(valid, angle * ANGLE_UNIT, 0.0))
    store(whole, _THROUGH_PLANE * pitch + at, where(valid, rise * ANGLE_UNIT, 0.0))


@step
def _gather(maps: Floats, at: int, seen: Floats) -> tuple[Vec, Vec]:
    """Fill `seen`. Returns the mean birefringence, NaN if a value is not finite, and the relative power."""
    views, pitch = maps.shape[0] // 2, maps.shape[1]
    mean = power = splat(0.0)
    for view in range(views):
        d, angle = load(maps, 2 * view * pitch + at), load(maps, (2 * view + 1) * pitch + at)
        d = where(d > 0.0, d, 0.0) + (d + angle) * 0.0
        c, s = axis_of(angle)
        store(seen, 3 * view * LANES, d)
        store(seen, (3 * view + 1) * LANES, c)
        store(seen, (3 * view + 2) * LANES, s)
        mean = fma(d, 1 / views, mean)
    for view in range(views):
        d = load(seen, 3 * view * LANES) / mean
        store(seen, 3 * view * LANES, d)
        power = fma(d, d, power)
    return mean, power


@step
def _is_dark(maps: Floats, at: int) -> bool:
    lit = False
    for row in range(0, len(maps), 2):
        for lane in range(LANES):
            lit |= maps[row, np.uint64(at + lane)] > 0
    return not lit


@kernel
def _fit(maps: Floats, frames: Floats, expected: Floats, whole: NDArray[np.int16], strength: Floats) -> None:
    views, pitch = len(frames), maps.shape[1]
    seen = np.empty(3 * views * LANES, np.float32)
    for at in range(0, pitch, LANES):
        if _is_dark(maps, at):
            continue
        mean, power = _gather(maps, at, seen)
        noise, ceiling = expected[0] / mean, expected[2] / mean
        noise = where(noise > 1e3, 1e3, noise)
        variance = fma(noise, noise, expected[1] ** 2 + _LEAST_NOISE**2)
        floor = where(noise > 1.0, 1.0, noise) + _LEAST_WEIGHT
        covariance = _linear_covariance(seen, frames, floor)

        best = rival = (splat(1.0), splat(0.0), splat(0.0))
        best_odds = rival_odds = splat(0.0)
        for signs in range(1 << (views - 1)):
            w = _linear_solution(seen, frames, floor, covariance, signs)
            w, cost = _polished(seen, frames, covariance, w)
            odds = _odds(cost, variance, dot(w, w), ceiling)
            wins, second = odds > best_odds, odds > rival_odds
            rival = _pick(wins, best, _pick(second, w, rival))
            rival_odds = where(wins, best_odds, where(second, odds, rival_odds))
            best, best_odds = _pick(wins, w, best), where(wins, odds, best_odds)
        best, cost = _polished(seen, frames, covariance, best)

        size = dot(best, best)
        sideways = covariance[0] + covariance[1] + covariance[2] - dot(best, times(covariance, best)) / size
        variance = fma(variance, _FREEDOM, cost) * (1 / (_FREEDOM + 2 * views - 3))
        ratio, apart = rival_odds / best_odds, _degrees_between(best, rival)
        ratio = (ratio * ratio) * (ratio * ratio)
        # Noise that has inflated the birefringence has not made the axis any surer.
        usual = ceiling * (1 / HEADROOM)
        usual = where(usual > 1.0, usual, 1.0)
        sideways = sideways * where(size > usual, size / usual, 1.0) * where(size > usual, size / usual, 1.0)
        doubt = sqrt(
            fma(variance * sideways / size, (180 / math.pi) ** 2, apart * apart * ratio / (ratio + 1.0))
        )
        residual = sqrt(cost / power)

        valid = (mean > 1e-30) & (best_odds > 0.0)
        _store_axis(whole, at, valid, best)
        store(strength, at, where(valid, size * mean, 0.0))
        store(
            whole,
            _RESIDUAL * pitch + at,
            where(valid, where(residual > 3.0, 3.0, residual), 0.0) * FRACTION_UNIT,
        )
        doubt = where(splat(90.0) > doubt, doubt, 90.0)
        store(whole, _UNCERTAINTY * pitch + at, where(valid, doubt, 0.0) * ANGLE_UNIT)


@kernel
def _fit_flat(maps: Floats, unproject: Floats, whole: NDArray[np.int16], strength: Floats) -> None:
    pitch = maps.shape[1]
    for at in range(0, pitch, LANES):
        c, s = axis_of(load(maps, pitch + at))
        x, y = fma(c, unproject[0, 0], s * unproject[0, 1]), fma(c, unproject[1, 0], s * unproject[1, 1])
        found = load(maps, at) * fma(x, x, y * y)
        valid = (found > 0.0) & (splat(1e38) > found)
        _store_axis(whole, at, valid, (x, y, splat(0.0)))
        store(strength, at, where(valid, found, 0.0))
