"""Fourth-order Runge–Kutta steps through trilinearly interpolated voxel directions (Basser et al. 2000)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Box, Shape
from fbdist.methods.tracking.particles import End, Particles, Rules, Segments
from fbdist.methods.tracking.stepping import between, describe, fibre_at, lay, moved_out, take_step

_Vector = tuple[float, float, float]


@dataclass(frozen=True)
class RungeKutta:
    rules: Rules

    @property
    def reach(self) -> int:
        return math.ceil(max(self.rules.step_vox) + 0.5)

    def prepare(self, stored: NDArray[Any]) -> NDArray[Any]:
        return stored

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
        bounds = box.start, box.stop, field_box.start
        return _advance(particles, bounds, field, self.rules, points, used, segments)


@step
def _unit(x: float, y: float, z: float, otherwise: _Vector) -> _Vector:
    length = math.sqrt(x * x + y * y + z * z)
    return (x / length, y / length, z / length) if length > 0 else otherwise


@step
def _voxel(field: NDArray[np.int16], k: int, j: int, i: int, h: _Vector, particle: int) -> _Vector:
    u, v, w = fibre_at(field, np.uint64(k), np.uint64(j), np.uint64(i), h[0], h[1], h[2], particle)
    return np.float64(u), np.float64(v), np.float64(w)


@step
def _direction_at(field: NDArray[np.int16], corner: Shape, size: Shape, at: _Vector, h: _Vector) -> _Vector:
    """Masked voxels have no say, and where there are only those the heading stands."""
    (i, di, u), (j, dj, v) = between(at[0], size[0]), between(at[1], size[1])
    k, dk, w = between(at[2], size[2])
    x = y = z = 0.0
    for n in range(8):
        a, b, c = n >> 2, n >> 1 & 1, n & 1
        dx, dy, dz = _voxel(
            field, k - corner[0] + a * dk, j - corner[1] + b * dj, i - corner[2] + c * di, h, 0
        )
        weight = (w if a else 1 - w) * (v if b else 1 - v) * (u if c else 1 - u)
        # Directions have no sign, so flip this one to agree with the heading.
        weight = math.copysign(weight, dx * h[0] + dy * h[1] + dz * h[2])
        x, y, z = x + weight * dx, y + weight * dy, z + weight * dz
    return _unit(x, y, z, h)


@step
def _next_heading(field: NDArray[np.int16], corner: Shape, rules: Rules, p: Any, h: _Vector) -> _Vector:
    x = y = z = 0.0
    sx, sy, sz = rules.step_vox
    for ahead, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
        at = p.x + ahead * h[0] * sx, p.y + ahead * h[1] * sy, p.z + ahead * h[2] * sz
        h = _direction_at(field, corner, rules.size, at, h)
        x, y, z = x + weight * h[0], y + weight * h[1], z + weight * h[2]
    return _unit(x, y, z, h)


@step
def _follow(
    p: Any,
    bounds: tuple[Shape, Shape, Shape],
    field: NDArray[np.int16],
    rules: Rules,
    points: NDArray[np.int32],
    used: int,
) -> int:
    start, stop, corner = bounds
    while not moved_out(p, start, stop, rules) and used < len(points):
        h: _Vector = np.float64(p.hx), np.float64(p.hy), np.float64(p.hz)
        dx, dy, dz = _voxel(field, p.k - corner[0], p.j - corner[1], p.i - corner[2], h, p.id)
        if dx == 0 and dy == 0 and dz == 0:
            p.end = End.NO_FIBRE.value
            break
        used = lay(p, rules, points, used)
        if p.end:
            break
        if p.points == 1:
            h = _unit(-dx, -dy, -dz, h) if p.id & 1 else _unit(dx, dy, dz, h)
        dx, dy, dz = _next_heading(field, corner, rules, p, h)
        if dx * h[0] + dy * h[1] + dz * h[2] < rules.least_cosine - 1e-6:
            p.end = End.MAX_ANGLE.value
            break
        take_step(p, dx, dy, dz, rules)
    return used


@kernel
def _advance(
    particles: Particles,
    bounds: tuple[Shape, Shape, Shape],
    field: NDArray[np.int16],
    rules: Rules,
    points: NDArray[np.int32],
    used: int,
    segments: Segments,
) -> int:
    for n in range(len(particles)):
        stop = _follow(particles[n], bounds, field, rules, points, used)
        used = describe(segments[n], particles[n], used, stop)
    return used
