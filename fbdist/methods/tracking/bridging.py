"""Carrying a streamline over a stretch that it cannot follow: masked voxels, or another bundle.

The particle turns scout. From its last point it walks straight rays, the nearest to its course first, and
lays nothing. If along one of them its fibre resumes, it goes back and lays that ray's points:

    ● ● ● ● ○ ○ ○ ○ ○ ○ ● ● ● ●
          └─── gap ───┘ └ must agree with the course

Where two bundles mingle, the tensor gives a direction between them, and that looks like a bend. A particle
with memory scouts at each turn from its course. It bridges only if the course resumes straight ahead, and if
following the field would soon have taken it far from the course, into the other bundle.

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

_FOLLOWING, _SCOUTING, _COMPARING, _LAYING = range(4)
#: Degrees from the course, and about it. In a section only the first five, which stay in its plane, count.
_RAY_DEGREES = [(0, 0), (8, 0), (8, 180), (16, 0), (16, 180), (8, 90), (8, 270)]
_RAY_DEGREES += [(16, about) for about in (60, 120, 240, 300)]
_RAYS = np.array(
    [(math.cos(a), math.sin(a) * math.cos(b), math.sin(a) * math.sin(b)) for a, b in np.radians(_RAY_DEGREES)]
).round(12)
_IN_PLANE = np.array([0, 1, 2, 3, 4])
_ALL_RAYS = np.array([0, 1, 2, 5, 6, 3, 4, 7, 8, 9, 10])
#: Fibre within the first angle of the course has resumed after a gap. Beyond the second it may be another
#: bundle's, whose mean must lie beyond the third.
_AFTER_GAP, _ON_COURSE, _FOREIGN = (math.cos(math.radians(angle)) for angle in (30, 14, 16))
#: A path has changed bundle at this angle from its course, in radians, plus so many times its usual wobble.
_PARTED, _PARTED_WOBBLES = math.radians(27.5), 2.3
#: What is assumed at the seed. A path that wobbles more than the second has no course to hold.
_FIRST_WOBBLE, _MOST_WOBBLE = math.radians(7), math.radians(12)
#: In memories: the widest crossing, and the wait after a search that failed.
_WIDEST, _PAUSE = 16, 0.25
#: After a crossing the course must resume for one memory, and longer in a plane, where noise agrees more.
_RESUMED_IN_PLANE = 3
#: The field leads along the long diagonal of a crossing, so it is followed this many times as far as a ray.
_LEEWAY = 2.25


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
    if p.points == p.searched_at or p.wobble > _MOST_WOBBLE**2:
        return False
    p.lost = End.RUNNING.value
    is_due = not p.searched_at or p.points > p.searched_at + _PAUSE * rules.memory_steps
    if not (too_sharp or (is_due and dot(ahead, _course(p, rules)) < _ON_COURSE)):
        return False
    _set_out(p, End.RUNNING.value, rules)
    return True


@step
def remember(p: Any, h: Axis, rules: Rules) -> None:
    """The course is a running mean of a running mean, so that a turn that has just begun hardly shows."""
    rate = 1.0 if p.points == 1 else min(1.0, 2 / rules.memory_steps)
    p.rx, p.ry, p.rz = p.rx + rate * (h[0] - p.rx), p.ry + rate * (h[1] - p.ry), p.rz + rate * (h[2] - p.rz)
    p.cx, p.cy, p.cz = p.cx + rate * (p.rx - p.cx), p.cy + rate * (p.ry - p.cy), p.cz + rate * (p.rz - p.cz)
    apart = h[0] - p.cx, h[1] - p.cy, h[2] - p.cz
    span = min(p.points + rules.memory_steps, 4 * rules.memory_steps)
    p.wobble = _FIRST_WOBBLE**2 if p.points == 1 else p.wobble + (dot(apart, apart) - p.wobble) / span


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
    p.search, p.lost, p.phase, p.ray = _SCOUTING, lost, 0, -1
    p.ax, p.ay, p.az = p.hx, p.hy, p.hz
    _move(p, -1, rules)
    _next_ray(p, rules)


@step
def _aim(p: Any, rules: Rules) -> bool:
    """From the last point, take the first step along the ray. Tells whether that is allowed."""
    c, n = _course(p, rules), _IN_PLANE[p.ray] if rules.flat else _ALL_RAYS[p.ray]
    (u, v), a, b, d = tangents(c), _RAYS[n, 0], _RAYS[n, 1], _RAYS[n, 2]
    p.hx, p.hy = a * c[0] + b * u[0] + d * v[0], a * c[1] + b * u[1] + d * v[1]
    p.hz, p.probes = a * c[2] + b * u[2] + d * v[2], 1
    return _move(p, 1, rules) and _may_turn(_arrival(p), heading(p), rules)


@step
def _may_turn(a: Axis, b: Axis, rules: Rules) -> bool:
    return abs(dot(a, b)) >= min(rules.least_cosine, 0.9999)


@step
def _next_ray(p: Any, rules: Rules) -> None:
    p.agreed, p.masked, p.foreign, p.fx, p.fy, p.fz = 0, 0, 0, 0, 0, 0
    while p.ray + 1 < (len(_IN_PLANE) if rules.flat else len(_ALL_RAYS)):
        p.ray += 1
        if _aim(p, rules):
            return
        _move(p, -1, rules)
    _give_up(p, rules)


@step
def _give_up(p: Any, rules: Rules) -> None:
    """From the last point, be as before the search."""
    p.hx, p.hy, p.hz = p.ax, p.ay, p.az
    _move(p, 1, rules)
    p.search, p.end, p.searched_at = _FOLLOWING, p.lost, p.points


@step
def _beyond_gap(p: Any, found: Axis, rules: Rules) -> tuple[bool, bool]:
    """Whether the fibre that was found is the particle's own, and whether the ray is still worth walking."""
    return abs(dot(found, _course(p, rules))) >= _AFTER_GAP, p.probes <= rules.gap_steps


@step
def _beyond_crossing(p: Any, found: Axis, rules: Rules) -> tuple[bool, bool]:
    """As `_beyond_gap`. Another bundle keeps one direction of its own, which noise does not."""
    if dot(found, found) == 0:
        p.masked += 1
        return False, p.masked <= rules.gap_steps
    p.masked = 0
    if max(abs(dot(found, _course(p, rules))), abs(dot(found, heading(p)))) >= _ON_COURSE:
        return True, True
    sign = -1.0 if found[0] * p.fx + found[1] * p.fy + found[2] * p.fz < 0 else 1.0
    p.fx, p.fy, p.fz = p.fx + sign * found[0], p.fy + sign * found[1], p.fz + sign * found[2]
    p.foreign += 1
    steady = math.sqrt(p.fx * p.fx + p.fy * p.fy + p.fz * p.fz)
    is_steady = steady >= 0.9 * p.foreign - rules.memory_steps / 4
    return False, is_steady and p.probes <= _WIDEST * rules.memory_steps


@step
def _walk_ray(p: Any, found: Axis, rules: Rules) -> None:
    agrees, hopeful = _beyond_gap(p, found, rules) if p.lost else _beyond_crossing(p, found, rules)
    agrees = agrees and _may_turn(heading(p), found, rules)
    p.agreed, p.probes = p.agreed + 1 if agrees else 0, p.probes + 1
    inside = _move(p, 1, rules)
    enough = float(rules.resume_steps)
    if not p.lost:
        enough = max(rules.memory_steps * (_RESUMED_IN_PLANE if rules.flat else 1), (p.probes - p.agreed) / 2)
    has_resumed = agrees and p.agreed >= (enough if inside else 1 if p.lost else enough / 2)
    if inside and (agrees or hopeful) and not has_resumed:
        return
    _move(p, -p.probes, rules)
    p.span = p.probes - p.agreed
    other = unit(np.float64(p.fx), np.float64(p.fy), np.float64(p.fz), heading(p))
    if has_resumed and p.lost:
        _build(p, rules)
    elif has_resumed and abs(dot(other, heading(p))) < _FOREIGN:
        p.search, p.probes, p.foreign, p.fx, p.fy, p.fz = _COMPARING, 0, 0, 0, 0, 0
        p.hx, p.hy, p.hz = p.ax, p.ay, p.az
        _walk_field(p, _arrival(p), rules)
    else:
        _next_ray(p, rules)


@step
def _walk_field(p: Any, found: Axis, rules: Rules) -> None:
    """Follow the field from the last point. Unless that soon parts from the course, the turn was a bend."""
    h = heading(p)
    found = found if dot(found, found) else h
    sign = -1.0 if dot(found, h) < 0 else 1.0
    p.hx, p.hy, p.hz = sign * found[0], sign * found[1], sign * found[2]
    parted = _PARTED + _PARTED_WOBBLES * math.sqrt(p.wobble)
    p.foreign += dot(heading(p), _course(p, rules)) < math.cos(parted)
    p.probes, p.fx, p.fy, p.fz = p.probes + 1, p.fx + p.hx, p.fy + p.hy, p.fz + p.hz
    inside = _move(p, 1, rules)
    has_parted = p.foreign >= (rules.memory_steps / 6 if inside else 1) or not _may_turn(h, found, rules)
    if inside and not has_parted and p.probes < _LEEWAY * (p.span + rules.memory_steps):
        return
    p.hx, p.hy, p.hz = p.fx, p.fy, p.fz
    _move(p, -1, rules)
    if has_parted:
        _build(p, rules)
    else:
        _give_up(p, rules)


@step
def _build(p: Any, rules: Rules) -> None:
    _aim(p, rules)
    p.search, p.bridges = _LAYING, p.bridges + 1


@step
def scout(p: Any, found: Axis, rules: Rules, points: NDArray[np.int32], used: int) -> int:
    """Take one step of a search. `found` is the unit direction under the particle, or zero."""
    if p.search == _SCOUTING:
        _walk_ray(p, found, rules)
    elif p.search == _COMPARING:
        _walk_field(p, found, rules)
    while p.search == _LAYING and used < len(points) and not p.end:
        used, p.span = lay(p, rules, points, used), p.span - 1
        _move(p, 1, rules)
        if not p.span:
            p.search = _FOLLOWING
    return used
