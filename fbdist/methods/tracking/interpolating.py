"""Steps through trilinearly interpolated voxel directions.

A step is one of fourth-order Runge–Kutta (Basser et al. 2000), or takes the direction at its own middle. If
the rules give a memory, the particle holds its course through other bundles (see `bridging`).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Box, Shape
from fbdist.methods.amplitudes import Axis
from fbdist.methods.simd import prefetch
from fbdist.methods.tracking.bridging import lose, remember, scout, veers
from fbdist.methods.tracking.pages import NO_MASK, Pages, SampledField, is_at_hand, place_of
from fbdist.methods.tracking.particles import End, Particles, Rules, Segments
from fbdist.methods.tracking.stepping import (
    between,
    describe,
    dot,
    fibre_at,
    heading,
    lay,
    moved_out,
    take_step,
    unit,
)

_NONE = 0.0, 0.0, 0.0
#: Steps.
_AHEAD = 8


@dataclass(frozen=True)
class Interpolating:
    rules: Rules
    runge_kutta: bool = False

    @property
    def reach(self) -> int:
        return math.ceil(max(self.rules.step_vox) + 0.5)

    def prepare(self, stored: NDArray[Any]) -> NDArray[Any]:
        return stored

    def advance(
        self,
        particles: Particles,
        box: Box,
        field: NDArray[np.int16] | SampledField,
        field_box: Box,
        points: NDArray[np.int32],
        used: int,
        segments: Segments,
    ) -> int:
        if not isinstance(field, SampledField):
            field = SampledField(Pages.whole(field, field_box), self.rules.size[::-1], (1, 1, 1), NO_MASK)
        bounds = box.start, box.stop, self.reach
        return _advance(particles, bounds, field, self.runge_kutta, self.rules, points, used, segments)


@step
def _sample(field: SampledField, k: int, j: int, i: int, h: Axis, particle: int) -> Axis:
    a, b, c = place_of(field.directions, k, j, i)
    u, v, w = fibre_at(field.directions.values, a, b, c, h[0], h[1], h[2], particle)
    return np.float64(u), np.float64(v), np.float64(w)


@step
def _under(p: Any, field: SampledField) -> Axis:
    """The nearest sample to the particle's voxel, or zero if that is masked."""
    k, j, i = int(p.k), int(p.j), int(p.i)
    if len(field.mask.values):
        a, b, c = place_of(field.mask, k, j, i)
        if not field.mask.values[0, a, b, c >> np.uint64(3)] << (c & np.uint64(7)) & np.uint64(128):
            return _NONE
        if p.points and not p.search:
            return heading(p)  # under the mask there is always a direction, and only that is asked
        k = min((k + (field.stride[0] - 1) // 2) // field.stride[0], field.shape[0] - 1)
        j = min((j + (field.stride[1] - 1) // 2) // field.stride[1], field.shape[1] - 1)
        i = min((i + (field.stride[2] - 1) // 2) // field.stride[2], field.shape[2] - 1)
    return _sample(field, k, j, i, heading(p), p.id)


@step
def _with(total: Axis, found: Axis, weight: float, h: Axis) -> Axis:
    # Directions have no sign, so flip this one to agree with the heading.
    weight = math.copysign(weight, dot(found, h))
    return total[0] + weight * found[0], total[1] + weight * found[1], total[2] + weight * found[2]


@step
def _with_pair(
    total: Axis, field: SampledField, k: int, j: int, i: int, di: int, weight: float, u: float, h: Axis
) -> Axis:
    total = _with(total, _sample(field, k, j, i, h, 0), weight * (1 - u), h)
    return _with(total, _sample(field, k, j, i + di, h, 0), weight * u, h)


@step
def _fetch_ahead(p: Any, field: SampledField, rules: Rules) -> None:
    """Each step waits for the one before, so memory's delay would otherwise be most of its time."""
    (sx, sy, sz), stride, pages = rules.step_vox, field.stride, field.directions
    k = min(max(int((p.z + _AHEAD * p.hz * sz) / stride[0]), pages.start[0]), pages.stop[0] - 1)
    j = min(max(int((p.y + _AHEAD * p.hy * sy) / stride[1]), pages.start[1]), pages.stop[1] - 1)
    i = min(max(int((p.x + _AHEAD * p.hx * sx) / stride[2]), pages.start[2]), pages.stop[2] - 1)
    (a, b, c), (_, depth, rows, columns) = place_of(pages, k, j, i), pages.values.shape
    at = (np.int64(a) * rows + np.int64(b)) * columns + np.int64(c)
    for component in range(3):
        for row in (0, 1, rows, rows + 1):
            prefetch(pages.values, at + (component * depth * rows + row) * columns)


@step
def _ahead(p: Any, field: SampledField, steps: float, h: Axis, rules: Rules) -> Axis:
    """The direction some way along `h`. Masked samples have no say, and among only those `h` stands."""
    (sx, sy, sz), stride, shape = rules.step_vox, field.stride, field.shape
    i, di, u = between((p.x + steps * h[0] * sx) / stride[2], shape[2])
    j, dj, v = between((p.y + steps * h[1] * sy) / stride[1], shape[1])
    k, dk, w = between((p.z + steps * h[2] * sz) / stride[0], shape[0])
    total = _with_pair(_NONE, field, k, j, i, di, (1 - w) * (1 - v), u, h)
    total = _with_pair(total, field, k, j + dj, i, di, (1 - w) * v, u, h)
    total = _with_pair(total, field, k + dk, j, i, di, w * (1 - v), u, h)
    x, y, z = _with_pair(total, field, k + dk, j + dj, i, di, w * v, u, h)
    return unit(x, y, z, h)


@step
def _next_heading(p: Any, field: SampledField, runge_kutta: bool, h: Axis, rules: Rules) -> Axis:
    x = y = z = 0.0
    for steps, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
        h = _ahead(p, field, steps if runge_kutta else 0.5, h, rules)
        if not runge_kutta:
            return h
        x, y, z = x + weight * h[0], y + weight * h[1], z + weight * h[2]
    return unit(x, y, z, h)


@step
def _follow(
    p: Any,
    bounds: tuple[Shape, Shape, int],
    field: SampledField,
    runge_kutta: bool,
    rules: Rules,
    points: NDArray[np.int32],
    used: int,
) -> int:
    start, stop, reach = bounds
    while not moved_out(p, start, stop, rules) and used < len(points) and is_at_hand(p, field, reach):
        dx, dy, dz = _under(p, field)
        if p.search:
            used = scout(p, unit(dx, dy, dz, _NONE), rules, points, used)
            continue
        if dx == 0 and dy == 0 and dz == 0:
            lose(p, End.NO_FIBRE.value, rules)
            continue
        h = heading(p)
        if p.points == 0:
            h = unit(-dx, -dy, -dz, h) if p.id & 1 else unit(dx, dy, dz, h)
        ahead = _next_heading(p, field, runge_kutta, h, rules)
        too_sharp = dot(ahead, h) < rules.least_cosine - 1e-6
        if rules.memory_steps and veers(p, ahead, too_sharp, rules):
            continue
        used = lay(p, rules, points, used)
        if too_sharp and not p.end:
            p.end = End.MAX_ANGLE.value
        if rules.memory_steps:
            remember(p, ahead, rules)
        take_step(p, ahead[0], ahead[1], ahead[2], rules)
        if p.points & 1:
            _fetch_ahead(p, field, rules)
    return used


@kernel
def _advance(
    particles: Particles,
    bounds: tuple[Shape, Shape, int],
    field: SampledField,
    runge_kutta: bool,
    rules: Rules,
    points: NDArray[np.int32],
    used: int,
    segments: Segments,
) -> int:
    for n in range(len(particles)):
        stop = _follow(particles[n], bounds, field, runge_kutta, rules, points, used)
        used = describe(segments[n], particles[n], used, stop, rules)
    return used
