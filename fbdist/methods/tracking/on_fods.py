"""Tracking on trilinearly interpolated FODs (Tournier et al. 2012).

Deterministic tracking climbs from the heading to the nearest peak, and starts on the seed's highest.
Probabilistic tracking draws each step from the amplitudes within the cone of the greatest angle.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Box, Shape
from fbdist.methods.amplitudes import Axis, Climber, climb, climber, series_of
from fbdist.methods.random import uniform
from fbdist.methods.simd import LANES, Floats, Vec, fma, load, store
from fbdist.methods.tracking import cones
from fbdist.methods.tracking.bridging import lose, scout
from fbdist.methods.tracking.cones import Cone
from fbdist.methods.tracking.particles import End, Particles, Rules, Segments
from fbdist.methods.tracking.stepping import between, describe, heading, lay, moved_out, take_step

_DETERMINISTIC = -1


@dataclass(frozen=True)
class FodTracker:
    rules: Rules
    lmax: int
    #: The least amplitude that is followed.
    cutoff: float
    #: None for deterministic tracking.
    random_seed: int | None = None
    #: Whether streamlines stay in the xy plane.
    flat: bool = False
    reach: int = 1

    def prepare(self, stored: NDArray[Any]) -> NDArray[Any]:
        return series_of(stored)

    def advance(
        self,
        particles: Particles,
        box: Box,
        field: NDArray[Any],
        field_box: Box,
        points: NDArray[np.int32],
        used: int,
        segments: Segments,
    ) -> int:
        max_angle = math.degrees(math.acos(max(0.0, self.rules.least_cosine)))
        ahead, anywhere = (cones.cone(self.lmax, self.flat, angle) for angle in (max_angle, 90))
        seed = _DETERMINISTIC if self.random_seed is None else self.random_seed
        chooser = climber(self.lmax, self.flat), ahead, anywhere, float(self.cutoff), seed
        bounds = box.start, box.stop, field_box.start
        return _advance(particles, bounds, field, chooser, self.rules, points, used, segments)


_Chooser = tuple[Climber, Cone, Cone, float, int]


@step
def _blend(field: Floats, at: int, apart: int, weight: float) -> Vec:
    low = load(field, at)
    return fma(load(field, at + apart) - low, weight, low)


@step
def _interpolate(
    field: Floats, corner: Shape, size: Shape, x: float, y: float, z: float, out: Floats
) -> None:
    _, rows, columns, terms = field.shape
    (i, di, u), (j, dj, v), (k, dk, w) = between(x, size[0]), between(y, size[1]), between(z, size[2])
    first = (((k - corner[0]) * rows + j - corner[1]) * columns + i - corner[2]) * terms
    di, dj, dk = di * terms, dj * columns * terms, dk * rows * columns * terms
    for term in range(0, terms, LANES):
        at = first + term
        a, b = _blend(field, at, di, u), _blend(field, at + dj, di, u)
        c, d = _blend(field, at + dk, di, u), _blend(field, at + dk + dj, di, u)
        a, c = fma(b - a, v, a), fma(d - c, v, c)
        store(out, term, fma(c - a, w, a))


@step
def _choose(series: Floats, h: Axis, chooser: _Chooser, particle: int, laid: int) -> tuple[Axis, float]:
    """The direction of the next step, and its amplitude."""
    climber, cone, anywhere, cutoff, seed = chooser
    backward = laid == 0 and particle & 1 == 1
    if laid == 0:  # both halves choose alike, and then part
        cone, particle, h = anywhere, particle & ~1, (1.0, 0.0, 0.0)
    if seed != _DETERMINISTIC:
        shift, turn = uniform(seed, particle, 3 * laid), uniform(seed, particle, 3 * laid + 1)
        cones.survey(series, h, cone, cutoff, shift, turn)
        h, height = cones.drawn(cone, uniform(seed, particle, 3 * laid + 2))
    else:
        if laid == 0:
            cones.survey(series, h, cone, 0.0, 0.5, 0.0)
            h = cones.highest(cone)[0]
        h, height = climb(series, h, climber)
    return ((-h[0], -h[1], -h[2]) if backward else h), height


@step
def _follow(
    p: Any,
    bounds: tuple[Shape, Shape, Shape],
    field: Floats,
    series: Floats,
    chooser: _Chooser,
    rules: Rules,
    points: NDArray[np.int32],
    used: int,
) -> int:
    cutoff, is_deterministic = chooser[3], chooser[4] == _DETERMINISTIC
    while not moved_out(p, bounds[0], bounds[1], rules) and used < len(points):
        _interpolate(field, bounds[2], rules.size, p.x, p.y, p.z, series)
        (dx, dy, dz), height = _choose(series, heading(p), chooser, p.id, p.points)
        if p.search:
            used = scout(p, (dx, dy, dz) if height > cutoff else (0.0, 0.0, 0.0), rules, points, used)
            continue
        if not height > cutoff:
            lose(p, End.CUTOFF.value, rules)
            continue
        used = lay(p, rules, points, used)
        if p.end:
            break
        if (
            is_deterministic
            and p.points > 1
            and dx * p.hx + dy * p.hy + dz * p.hz < rules.least_cosine - 1e-6
        ):
            p.end = End.MAX_ANGLE.value
            break
        take_step(p, dx, dy, dz, rules)
    return used


@kernel
def _advance(
    particles: Particles,
    bounds: tuple[Shape, Shape, Shape],
    field: Floats,
    chooser: _Chooser,
    rules: Rules,
    points: NDArray[np.int32],
    used: int,
    segments: Segments,
) -> int:
    series = np.empty(field.shape[3], np.float32)
    for n in range(len(particles)):
        stop = _follow(particles[n], bounds, field, series, chooser, rules, points, used)
        used = describe(segments[n], particles[n], used, stop, rules)
    return used
