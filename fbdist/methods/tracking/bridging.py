"""Carrying a streamline over a stretch that it cannot follow: masked voxels, or another bundle.

The particle turns scout. From its last point it walks straight rays, the nearest to its course first, and
lays nothing. If along one of them its fibre resumes, it goes back and lays that ray's points:

    ● ● ● ● ○ ○ ○ ○ ○ ○ ● ● ● ●
          └─── gap ───┘ └ must agree with the course

A scout is handed from block to block like any particle. Its tracker only tells it what lies under it.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import step
from fbdist.methods.amplitudes import Axis, tangents
from fbdist.methods.tracking.particles import End, Rules
from fbdist.methods.tracking.stepping import dot, heading, lay, note_voxel, unit

_FOLLOWING, _SCOUTING, _LAYING = range(3)
#: Degrees from the course, and about it. In a section only the first five, which stay in its plane, count.
_RAY_DEGREES = [(0, 0), (8, 0), (8, 180), (16, 0), (16, 180), (8, 90), (8, 270)]
_RAY_DEGREES += [(16, about) for about in (60, 120, 240, 300)]
_RAYS = np.array(
    [(math.cos(a), math.sin(a) * math.cos(b), math.sin(a) * math.sin(b)) for a, b in np.radians(_RAY_DEGREES)]
).round(12)
_IN_PLANE = np.array([0, 1, 2, 3, 4])
_ALL_RAYS = np.array([0, 1, 2, 5, 6, 3, 4, 7, 8, 9, 10])
_RESUMES_AFTER_GAP = math.cos(math.radians(30))


@step
def lose(p: Any, why: int, rules: Rules) -> None:
    """The last step has led to no fibre. End for that reason, unless a gap may be bridged."""
    if rules.gap_steps and p.points:
        _set_out(p, why, rules)
    else:
        p.end = why


@step
def veers(p: Any, ahead: Axis, too_sharp: bool, rules: Rules) -> bool:
    """Whether the field turns so suddenly from the course that it may be another bundle's. If so, scout."""
    if p.points == p.searched_at:
        return False
    p.lost = End.RUNNING.value
    is_due = not p.searched_at or p.points > p.searched_at + rules.memory_steps * rules.tune[1]
    if not (too_sharp or (is_due and dot(ahead, _course(p, rules)) < rules.tune[0])):
        return False
    _set_out(p, End.RUNNING.value, rules)
    return True


@step
def remember(p: Any, h: Axis, rules: Rules) -> None:
    """The course is a running mean of a running mean, so that a turn that has just begun hardly shows."""
    rate = 1.0 if p.points == 1 else min(1.0, 2 / rules.memory_steps)
    p.rx, p.ry, p.rz = p.rx + rate * (h[0] - p.rx), p.ry + rate * (h[1] - p.ry), p.rz + rate * (h[2] - p.rz)
    p.cx, p.cy, p.cz = p.cx + rate * (p.rx - p.cx), p.cy + rate * (p.ry - p.cy), p.cz + rate * (p.rz - p.cz)


@step
def _arrival(p: Any) -> Axis:
    return np.float64(p.ax), np.float64(p.ay), np.float64(p.az)


@step
def _course(p: Any, rules: Rules) -> Axis:
    if not rules.memory_steps:
        return _arrival(p)
    if p.lost:
        return unit(np.float64(p.rx), np.float64(p.ry), np.float64(p.rz), _arrival(p))
    return unit(np.float64(p.cx), np.float64(p.cy), np.float64(p.cz), _arrival(p))


@step
def _move(p: Any, steps: int, rules: Rules) -> bool:
    """Go along the heading, and tell whether that is inside the volume."""
    sx, sy, sz = rules.step_vox
    p.x, p.y, p.z = p.x + steps * (p.hx * sx), p.y + steps * (p.hy * sy), p.z + steps * (p.hz * sz)
    return note_voxel(p, rules)


@step
def _set_out(p: Any, lost: int, rules: Rules) -> None:
    p.search, p.lost, p.phase, p.ray, p.probes = _SCOUTING, lost, 0, 0, 1
    p.ax, p.ay, p.az = p.hx, p.hy, p.hz
    _next_ray(p, rules)


@step
def _next_ray(p: Any, rules: Rules) -> None:
    """Go back to the last point and start on another ray. After the last, be as before the search."""
    _move(p, -p.probes, rules)
    p.probes, p.agreed, p.masked, p.foreign, p.fx, p.fy, p.fz = 1, 0, 0, 0, 0, 0, 0
    c = _course(p, rules)
    u, v = tangents(c)
    while p.ray < (len(_IN_PLANE) if rules.flat else len(_ALL_RAYS)):
        n = _IN_PLANE[p.ray] if rules.flat else _ALL_RAYS[p.ray]
        a, b, d = _RAYS[n, 0], _RAYS[n, 1], _RAYS[n, 2]
        p.hx, p.hy = a * c[0] + b * u[0] + d * v[0], a * c[1] + b * u[1] + d * v[1]
        p.hz, p.ray = a * c[2] + b * u[2] + d * v[2], p.ray + 1
        if _move(p, 1, rules) and dot(heading(p), _arrival(p)) >= min(rules.least_cosine, 0.9999):
            return
        _move(p, -1, rules)
    p.hx, p.hy, p.hz = p.ax, p.ay, p.az
    _move(p, 1, rules)
    p.search, p.end, p.searched_at = _FOLLOWING, p.lost, p.points


@step
def _beyond_gap(p: Any, found: Axis, rules: Rules) -> tuple[bool, bool]:
    """Whether the fibre that was found is the particle's own, and whether the ray is still worth walking."""
    return abs(dot(found, _course(p, rules))) >= _RESUMES_AFTER_GAP, p.probes <= rules.gap_steps


@step
def _beyond_crossing(p: Any, found: Axis, rules: Rules) -> tuple[bool, bool]:
    """As `_beyond_gap`. Another bundle keeps one direction of its own, which noise and a bend do not."""
    if dot(found, found) == 0:
        p.masked += 1
        return False, p.masked <= rules.gap_steps
    p.masked = 0
    if max(abs(dot(found, _course(p, rules))), abs(dot(found, heading(p)))) >= rules.tune[2]:
        return True, True
    sign = -1.0 if found[0] * p.fx + found[1] * p.fy + found[2] * p.fz < 0 else 1.0
    p.fx, p.fy, p.fz = p.fx + sign * found[0], p.fy + sign * found[1], p.fz + sign * found[2]
    p.foreign += 1
    steady = math.sqrt(p.fx * p.fx + p.fy * p.fy + p.fz * p.fz)
    is_steady = steady >= rules.tune[3] * p.foreign - rules.tune[4] * rules.memory_steps
    return False, is_steady and p.probes <= rules.tune[5] * rules.memory_steps


@step
def _was_crossing(p: Any, rules: Rules) -> bool:
    """Axons that give way to a cell swerve to either side, which in sum is no other direction."""
    other = unit(np.float64(p.fx), np.float64(p.fy), np.float64(p.fz), heading(p))
    return p.foreign >= rules.tune[6] * rules.memory_steps and abs(dot(other, heading(p))) < rules.tune[7]


@step
def scout(p: Any, found: Axis, rules: Rules, points: NDArray[np.int32], used: int) -> int:
    """Take one step of a search. `found` is the unit direction under the particle, or zero."""
    if p.search == _SCOUTING:
        agrees, hopeful = _beyond_gap(p, found, rules) if p.lost else _beyond_crossing(p, found, rules)
        agrees = agrees and abs(dot(found, heading(p))) >= min(rules.least_cosine, 0.9999)
        p.agreed, p.probes = p.agreed + 1 if agrees else 0, p.probes + 1
        inside = _move(p, 1, rules)
        enough = (
            rules.resume_steps if p.lost else max(rules.resume_steps, int(rules.tune[8] * rules.memory_steps))
        )
        if not (agrees and (p.agreed >= enough or not inside)):
            if not (inside and (agrees or hopeful)):
                _next_ray(p, rules)
            return used
        if not (p.lost or _was_crossing(p, rules)):
            p.ray = len(_ALL_RAYS)
            _next_ray(p, rules)
            return used
        _move(p, 1 - p.probes, rules)
        p.search, p.probes, p.bridges = _LAYING, p.probes - p.agreed, p.bridges + 1
    while p.probes and used < len(points) and not p.end:
        used, p.probes = lay(p, rules, points, used), p.probes - 1
        _move(p, 1, rules)
    if not p.probes:
        p.search = _FOLLOWING
    return used
