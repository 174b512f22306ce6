"""Drawing a direction from an FOD within a cone.

A cone is covered evenly by a spiral of candidates, a few to the width of a peak. The spiral is turned
and shifted at random, so every direction of the cone can be drawn.
"""

import math
from typing import NamedTuple

import numpy as np

from fbdist.compiled import step
from fbdist.methods.amplitudes import Axis, amplitude, in_frame, tangents, whole_groups
from fbdist.methods.simd import LANES, Floats, load, splat, sqrt, store, where


class Cone(NamedTuple):
    """It holds scratch space, so threads must not share one."""

    lmax: int
    #: Whether it is a fan in the xy plane.
    flat: bool
    candidates: int
    #: From one candidate to the next: the fall of the cosine to the axis, or in a fan the angle.
    pitch: float
    #: [number, cosine, sine][candidate]: of the angle about the axis, or in a fan from the axis.
    spiral: Floats
    #: [amplitude, x, y, z][candidate]
    found: Floats


def cone(lmax: int, flat: bool, half_angle: float) -> Cone:
    half, apart = math.radians(half_angle), math.pi / 2 / max(lmax, 8)
    count = whole_groups(4 * half / apart if flat else 2 * math.pi * (1 - math.cos(half)) / apart**2)
    numbers, pitch = np.arange(count), (2 * half if flat else 1 - math.cos(half)) / count
    angles = numbers * pitch - half if flat else numbers * math.pi * (3 - math.sqrt(5))
    spiral = np.concatenate([numbers, np.cos(angles), np.sin(angles)]).astype(np.float32)
    return Cone(lmax, flat, count, pitch, spiral, np.zeros(4 * count, np.float32))


@step
def _turned(a: Axis, b: Axis, angle: float) -> tuple[Axis, Axis]:
    c, s = math.cos(angle), math.sin(angle)
    first = c * a[0] + s * b[0], c * a[1] + s * b[1], c * a[2] + s * b[2]
    return first, (c * b[0] - s * a[0], c * b[1] - s * a[1], c * b[2] - s * a[2])


@step
def survey(series: Floats, h: Axis, cone: Cone, cutoff: float, shift: float, turn: float) -> None:
    """Fill `cone.found` about the axis `h`, with zero for an amplitude under the cutoff.

    `shift` and `turn` are in [0, 1).
    """
    count, (u, v) = cone.candidates, tangents(h)
    if cone.flat:
        h, u = _turned(h, u, shift * cone.pitch)
    else:
        u, v = _turned(u, v, 2 * math.pi * turn)
    for at in range(0, count, LANES):
        a, b, c = load(cone.spiral, count + at), load(cone.spiral, 2 * count + at), splat(0.0)
        if not cone.flat:
            fall = (load(cone.spiral, at) + shift) * cone.pitch
            radius = sqrt(fall * (2.0 - fall))
            a, b, c = 1.0 - fall, radius * a, radius * b
        x, y, z = in_frame(h, u, v, a, b, c)
        height = amplitude(series, cone.lmax, x, y, z)
        store(cone.found, at, where(height > cutoff, height, 0.0))
        store(cone.found, count + at, x)
        store(cone.found, 2 * count + at, y)
        store(cone.found, 3 * count + at, z)


@step
def _candidate(cone: Cone, n: int) -> tuple[Axis, float]:
    found, count = cone.found, cone.candidates
    x, y, z = np.float64(found[count + n]), np.float64(found[2 * count + n]), np.float64(found[3 * count + n])
    scale = 1.5 - 0.5 * (x * x + y * y + z * z)  # keeps rounding from adding up along a streamline
    return (x * scale, y * scale, z * scale), np.float64(found[n])


@step
def highest(cone: Cone) -> tuple[Axis, float]:
    """The best candidate of a survey, and its amplitude."""
    best = 0
    for n in range(1, cone.candidates):
        if cone.found[n] > cone.found[best]:
            best = n
    return _candidate(cone, best)


@step
def drawn(cone: Cone, chance: float) -> tuple[Axis, float]:
    """A candidate of a survey, as likely as it is high, and its amplitude: zero if there is none."""
    total = 0.0
    for n in range(cone.candidates):
        total += cone.found[np.uint64(n)]
    mark, total, passed = chance * total, 0.0, 0
    for n in range(cone.candidates - 1):
        total += cone.found[np.uint64(n)]
        passed += total <= mark
    return _candidate(cone, passed)
