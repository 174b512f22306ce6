"""FACT (Mori et al. 1999): follow the direction of the nearest voxel.

A step takes the direction of the voxel that its own middle is heading for, not of the voxel where it
starts. That costs nothing, and removes the outward drift on curves of π steps per turn.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Box, Shape
from fbdist.methods.field import DIRECTION_UNIT
from fbdist.methods.simd import prefetch
from fbdist.methods.tracking.bridging import lose, scout
from fbdist.methods.tracking.particles import End, Particles, Rules, Segments
from fbdist.methods.tracking.stepping import (
    closes_loop,
    describe,
    fibre_at,
    heading,
    store_point,
    take_step,
    unit,
)

# A particle has either just arrived, and looks whether there is fibre under it, or is about to step.
_ARRIVED, _STEPPING = 0, 1
#: Steps.
_AHEAD = 8
_PER_UNIT = np.float32(1 / DIRECTION_UNIT)


@dataclass(frozen=True)
class Fact:
    rules: Rules
    reach: int = 0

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
        return _advance(particles, field, field_box.start, self.rules, points, used, segments)


@step
def _nearest(position: float) -> int:
    return math.floor(position + 0.5)


@step
def _fetch_ahead(field: NDArray[np.int16], corner: Shape, x: float, y: float, z: float) -> None:
    """Each step waits for the one before, so memory's delay would otherwise be most of its time."""
    _, depth, rows, columns = field.shape
    at = ((_nearest(z) - corner[0]) * rows + _nearest(y) - corner[1]) * columns + _nearest(x) - corner[2]
    for component in range(3):
        prefetch(field, at + component * depth * rows * columns)


@step
def _follow(
    p: Any, field: NDArray[np.int16], corner: Shape, rules: Rules, points: NDArray[np.int32], used: int
) -> int:
    x, y, z, hx, hy, hz = p.x, p.y, p.z, p.hx, p.hy, p.hz
    k, j, i, laid, phase, end = int(p.k), int(p.j), int(p.i), int(p.points), int(p.phase), End.RUNNING
    (sx, sy, sz), (nx, ny, nz), (_, depth, rows, columns) = rules.step_vox, rules.size, field.shape
    while used < len(points):
        a, b, c = np.uint64(k - corner[0]), np.uint64(j - corner[1]), np.uint64(i - corner[2])
        if a >= np.uint64(depth) or b >= np.uint64(rows) or c >= np.uint64(columns):
            if not (0 <= i < nx and 0 <= j < ny and 0 <= k < nz):
                end = End.LEFT_VOLUME
            break
        u, v, w = fibre_at(field, a, b, c, hx, hy, hz, p.id)
        if (u | v | w) == 0:
            end = End.NO_FIBRE
            break
        dx, dy, dz = np.float32(u) * _PER_UNIT, np.float32(v) * _PER_UNIT, np.float32(w) * _PER_UNIT
        if phase == _ARRIVED:
            store_point(x, y, z, rules, points, used)
            used, laid, phase = used + 1, laid + 1, _STEPPING
            if laid >= rules.most_points:
                end = End.MAX_LENGTH
                break
            if closes_loop(p, (x, y, z), (hx, hy, hz), laid, rules):
                end = End.LOOP
                break
            if laid == 1:
                hx, hy, hz = (-dx, -dy, -dz) if p.id & 1 else (dx, dy, dz)
            if laid > 1:  # both halves take their first step along the seed's own direction
                i, j, k = _nearest(x + hx * sx / 2), _nearest(y + hy * sy / 2), _nearest(z + hz * sz / 2)
        else:
            cosine = dx * hx + dy * hy + dz * hz
            # A direction is unit only to the stored precision, so going straight on is never a turn.
            if abs(cosine) < min(rules.least_cosine, 0.9999):
                end = End.MAX_ANGLE
                break
            # Directions have no sign, so flip this one to agree with the heading.
            hx, hy, hz = (-dx, -dy, -dz) if cosine < 0 else (dx, dy, dz)
            x, y, z, phase = x + hx * sx, y + hy * sy, z + hz * sz, _ARRIVED
            i, j, k = _nearest(x), _nearest(y), _nearest(z)
            _fetch_ahead(field, corner, x + _AHEAD * hx * sx, y + _AHEAD * hy * sy, z + _AHEAD * hz * sz)
    p.x, p.y, p.z, p.hx, p.hy, p.hz = x, y, z, hx, hy, hz
    p.k, p.j, p.i, p.points, p.phase, p.end = k, j, i, laid, phase, end.value
    return used


@step
def _bridge(
    p: Any, field: NDArray[np.int16], corner: Shape, rules: Rules, points: NDArray[np.int32], used: int
) -> int:
    if p.end == End.NO_FIBRE.value:
        if p.phase == _STEPPING:
            take_step(p, p.hx, p.hy, p.hz, rules)
        p.end = End.RUNNING.value
        lose(p, End.NO_FIBRE.value, rules)
    _, depth, rows, columns = field.shape
    while p.search and not p.end and used < len(points):
        a, b, c = np.uint64(p.k - corner[0]), np.uint64(p.j - corner[1]), np.uint64(p.i - corner[2])
        if a >= np.uint64(depth) or b >= np.uint64(rows) or c >= np.uint64(columns):
            break
        hx, hy, hz = heading(p)
        u, v, w = fibre_at(field, a, b, c, hx, hy, hz, p.id)
        used = scout(
            p, unit(np.float64(u), np.float64(v), np.float64(w), (0.0, 0.0, 0.0)), rules, points, used
        )
    return used


@kernel
def _advance(
    particles: Particles,
    field: NDArray[np.int16],
    corner: Shape,
    rules: Rules,
    points: NDArray[np.int32],
    used: int,
    segments: Segments,
) -> int:
    for n in range(len(particles)):
        p, stop = particles[n], used
        while True:
            if not p.search:
                stop = _follow(p, field, corner, rules, points, stop)
            if not (p.search or (rules.gap_steps and p.end == End.NO_FIBRE.value)):
                break
            stop = _bridge(p, field, corner, rules, points, stop)
            if p.search or p.end:
                break
        used = describe(segments[n], p, used, stop, rules)
    return used
