"""The parts of a step that trackers share."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import step
from fbdist.geometry.box import Shape
from fbdist.methods.amplitudes import Axis
from fbdist.methods.tracking.particles import End, Rules


@step
def between(position: float, length: int) -> tuple[int, int, float]:
    """The voxel before a position, the distance to the one after it, and that one's weight.

    Beyond the outermost centres the edge value stands in.
    """
    position = min(max(position, 0.0), length - 1.0)
    before = int(position)
    return before, int(before < length - 1), position - before


@step
def dot(a: Axis, b: Axis) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@step
def unit(x: float, y: float, z: float, otherwise: Axis) -> Axis:
    length = math.sqrt(x * x + y * y + z * z)
    return (x / length, y / length, z / length) if length > 0 else otherwise


@step
def heading(p: Any) -> Axis:
    return np.float64(p.hx), np.float64(p.hy), np.float64(p.hz)


@step
def fibre_at(
    field: NDArray[np.int16], a: Any, b: Any, c: Any, hx: float, hy: float, hz: float, particle: int
) -> tuple[Any, Any, Any]:
    """A voxel's stored direction. Of several it is the nearest to the heading; seeds take them in turn."""
    first = 0
    if len(field) > 3:
        count, best = 0, 0.0
        for n in range(0, len(field), 3):
            u, v, w = field[n, a, b, c], field[n + 1, a, b, c], field[n + 2, a, b, c]
            count, along = count + ((u | v | w) != 0), abs(u * hx + v * hy + w * hz)
            if along > best:
                first, best = n, along
        if hx == 0 and hy == 0 and hz == 0:
            first = 3 * ((particle >> 1) % max(count, 1))
    at = np.uint64(first)
    return field[at, a, b, c], field[at + np.uint64(1), a, b, c], field[at + np.uint64(2), a, b, c]


@step
def note_voxel(p: Any, rules: Rules) -> bool:
    """Note the particle's voxel, and tell whether it is inside the volume."""
    p.i, p.j, p.k = math.floor(p.x + 0.5), math.floor(p.y + 0.5), math.floor(p.z + 0.5)
    far = rules.far_face
    return min(p.i, p.j, p.k) >= 0 and p.x + 0.5 < far[0] and p.y + 0.5 < far[1] and p.z + 0.5 < far[2]


@step
def moved_out(p: Any, start: Shape, stop: Shape, rules: Rules) -> bool:
    """Note the particle's voxel, and tell whether it has left the box. Outside the volume it ends."""
    if p.end:
        return True
    if not note_voxel(p, rules):
        p.end = End.LEFT_VOLUME.value
        return True
    return not (start[0] <= p.k < stop[0] and start[1] <= p.j < stop[1] and start[2] <= p.i < stop[2])


@step
def store_point(x: float, y: float, z: float, rules: Rules, points: NDArray[np.int32], used: int) -> None:
    n = np.uint64(used)
    points[n, 0] = np.rint(x * rules.scale[0] + rules.shift[0])
    points[n, 1] = np.rint(y * rules.scale[1] + rules.shift[1])
    points[n, 2] = np.rint(z * rules.scale[2] + rules.shift[2])


@step
def describe(segment: Any, p: Any, start: int, stop: int, rules: Rules) -> int:
    """Note that the particle has just laid the points `start` to `stop`. Gives `stop`.

    One that must look outside the volume next ends here, as no block could take it.
    """
    if not p.end and not (0 <= p.i < rules.size[0] and 0 <= p.j < rules.size[1] and 0 <= p.k < rules.size[2]):
        p.end = End.LEFT_VOLUME.value
    segment["id"], segment["start"], segment["count"] = p.id, start, stop - start
    segment["first"] = p.points - (stop - start)
    return stop


@step
def take_step(p: Any, dx: float, dy: float, dz: float, rules: Rules) -> None:
    p.hx, p.hy, p.hz = dx, dy, dz
    p.x, p.y, p.z = p.x + dx * rules.step_vox[0], p.y + dy * rules.step_vox[1], p.z + dz * rules.step_vox[2]


@step
def closes_loop(p: Any, at: Axis, h: Axis, laid: int, rules: Rules) -> bool:
    """Whether the `laid`-th point is back at the mark, which moves up whenever the path doubles (Brent 1980).

    It asks a little more than `loops.closures`, which therefore finds every loop that this does.
    """
    if laid & (laid - 1) == 0:
        (p.mx, p.my, p.mz), (p.tx, p.ty, p.tz) = at, h
        return False
    sx, sy, sz = rules.scale
    apart = (at[0] - p.mx) * sx, (at[1] - p.my) * sy, (at[2] - p.mz) * sz
    if dot(apart, apart) >= 0.8 * rules.loop_width**2:
        return False
    return laid - (1 << int(math.log2(laid))) >= rules.loop_steps and dot(h, (p.tx, p.ty, p.tz)) > 0.8


@step
def lay(p: Any, rules: Rules, points: NDArray[np.int32], used: int) -> int:
    """Store the particle's position as its next point, and end it if that is its last."""
    store_point(p.x, p.y, p.z, rules, points, used)
    p.points += 1
    if p.points >= rules.most_points:
        p.end = End.MAX_LENGTH.value
    elif closes_loop(p, (p.x, p.y, p.z), heading(p), p.points, rules):
        p.end = End.LOOP.value
    return used + 1
