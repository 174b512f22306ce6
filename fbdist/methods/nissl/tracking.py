"""Tracking within a section, on the peaks or the gODFs of its tiles.

A tile of the field holds, as uint16 channels:

    | PARTS rows of PARTS bits: where a streamline may go | two peaks | the gODF |

The bits let a streamline end at the edge of the tissue or of a mask, which may run through the tile.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Box, Shape
from fbdist.methods.nissl.godf import BIN_DEGREES, BINS
from fbdist.methods.nissl.tissue import Flags
from fbdist.methods.random import uniform
from fbdist.methods.tracking.bridging import lose, scout
from fbdist.methods.tracking.particles import End, Particles, Rules, Segments
from fbdist.methods.tracking.stepping import describe, lay

PARTS = 16
_PEAKS, _GODF = PARTS, PARTS + 2
CHANNELS = _GODF + BINS
_PER_DEGREE, _NO_PEAK, _WHOLE = 100, 65535, 65535
#: A probabilistic streamline ends where less of the gODF than this is within its greatest turn.
_LEAST_SHARE = 0.05
FIRST_PEAK, NEAREST_PEAK, DRAWN = range(3)
_BIN_TURNS = np.radians(np.arange(BINS) * BIN_DEGREES)
_BIN_X, _BIN_Y = np.cos(_BIN_TURNS), -np.sin(_BIN_TURNS)


def pack_field(allowed: Flags, peaks: NDArray[Any], godf: NDArray[Any]) -> NDArray[np.uint16]:
    """The field (CHANNELS, rows, columns) of tiles with `peaks` (2, rows, columns) and `godf`.

    `allowed` holds the pixels of whole tiles. A part of a tile is open if all pixels that it touches are.
    """
    _, rows, columns = peaks.shape
    parts = allowed
    for tiles in (rows, columns):
        pixels = parts.reshape(tiles, -1, parts.shape[1])
        side = pixels.shape[1]
        spans = [slice(n * side // PARTS, -(-(n + 1) * side // PARTS)) for n in range(PARTS)]
        parts = np.stack([pixels[:, span].all(1) for span in spans], 1).reshape(tiles * PARTS, -1).T
    bits = (parts.reshape(rows, PARTS, columns, PARTS) << np.arange(PARTS)).sum(-1).transpose(1, 0, 2)
    angles = np.where(np.isnan(peaks), _NO_PEAK, np.rint(peaks * _PER_DEGREE))
    return np.concatenate([bits * np.isfinite(peaks[0]), angles, np.rint(godf * _WHOLE)]).astype(np.uint16)


class Steering(NamedTuple):
    #: FIRST_PEAK, NEAREST_PEAK or DRAWN.
    way: int
    #: For DRAWN: the steps for which a direction is kept. Drawing at every short step would average out.
    held_steps: int
    random_seed: int


@dataclass(frozen=True)
class TileTracker:
    steering: Steering
    rules: Rules
    reach: int = 0

    def prepare(self, stored: NDArray[Any]) -> NDArray[Any]:
        return np.ascontiguousarray(np.moveaxis(stored, 0, -1))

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
        return _advance(particles, field, field_box.start, self.steering, self.rules, points, used, segments)


@step
def _axis(degrees: float) -> tuple[float, float]:
    """From the paper's angle, which has y up, to (x, y) in the stored frame."""
    return math.cos(math.radians(degrees)), -math.sin(math.radians(degrees))


@step
def _peak(tile: NDArray[np.uint16], hx: float, hy: float, nearest: bool) -> tuple[float, float]:
    x, y = _axis(tile[_PEAKS] / _PER_DEGREE)
    if nearest and tile[_PEAKS + 1] != _NO_PEAK:
        u, v = _axis(tile[_PEAKS + 1] / _PER_DEGREE)
        if abs(u * hx + v * hy) > abs(x * hx + y * hy):
            return u, v
    return x, y


@step
def _draw(tile: NDArray[np.uint16], hx: float, hy: float, least: float, chance: float) -> tuple[float, float]:
    """A direction from the bins whose cosine with the heading is at least `least`; zero if they are empty."""
    total = 0.0
    for n in range(BINS):
        total += tile[_GODF + n] if abs(_BIN_X[n] * hx + _BIN_Y[n] * hy) >= least else 0
    if total >= _LEAST_SHARE * _WHOLE:
        left = chance * total
        for n in range(BINS):
            if abs(_BIN_X[n] * hx + _BIN_Y[n] * hy) >= least:
                if left < tile[_GODF + n]:
                    return _axis((n - 0.5 + left / tile[_GODF + n]) * BIN_DEGREES)
                left -= tile[_GODF + n]
    return 0.0, 0.0


@step
def _steer(p: Any, tile: NDArray[np.uint16], steering: Steering, rules: Rules) -> bool:
    """Set the heading of the next step, unless that would turn too far."""
    at_seed, hx, hy = p.points == 1, np.float64(p.hx), np.float64(p.hy)
    if steering.way != DRAWN:
        x, y = _peak(tile, hx, hy, steering.way == NEAREST_PEAK)
    elif at_seed:  # both halves draw the same axis
        x, y = _draw(tile, hx, hy, 0.0, uniform(steering.random_seed, p.id & ~1, 0))
    elif (p.points - 1) % steering.held_steps:
        return True
    else:
        # Bins at the rim of the cone are left out, as part of them lies beyond it.
        least = math.cos(max(math.acos(rules.least_cosine) - math.radians(BIN_DEGREES / 2), 0.0))
        x, y = _draw(tile, hx, hy, least, uniform(steering.random_seed, p.id, p.points))
    cosine = x * hx + y * hy
    if (x == 0 and y == 0) or (not at_seed and abs(cosine) < min(rules.least_cosine, 0.9999)):
        return False
    # Directions have no sign, so flip this one to agree with the heading.
    backward = p.id & 1 == 1 if at_seed else cosine < 0
    p.hx, p.hy = (-x, -y) if backward else (x, y)
    return True


@step
def _follow(
    p: Any,
    field: NDArray[np.uint16],
    corner: Shape,
    steering: Steering,
    rules: Rules,
    points: NDArray[np.int32],
    used: int,
) -> int:
    p.z = p.k  # in the section's own plane
    while used < len(points) and p.end == End.RUNNING.value:
        k, j, i = p.k - corner[0], p.j - corner[1], p.i - corner[2]
        if not (0 <= k < field.shape[0] and 0 <= j < field.shape[1] and 0 <= i < field.shape[2]):
            break
        tile = field[k, j, i]
        down, across = int((p.y + 0.5 - p.j) * PARTS), int((p.x + 0.5 - p.i) * PARTS)
        is_open = tile[min(down, PARTS - 1)] >> min(across, PARTS - 1) & 1
        if p.search:
            x, y = _peak(tile, p.hx, p.hy, steering.way != FIRST_PEAK) if is_open else (0.0, 0.0)
            used = scout(p, (x, y, 0.0), rules, points, used)
            continue
        if not is_open:
            lose(p, End.NO_FIBRE.value, rules)
            continue
        used = lay(p, rules, points, used)
        if p.end:
            break
        if _steer(p, tile, steering, rules):
            p.x, p.y = p.x + p.hx * rules.step_vox[0], p.y + p.hy * rules.step_vox[1]
            p.i, p.j = math.floor(p.x + 0.5), math.floor(p.y + 0.5)
        else:
            p.end = End.MAX_ANGLE.value
    return used


@kernel
def _advance(
    particles: Particles,
    field: NDArray[np.uint16],
    corner: Shape,
    steering: Steering,
    rules: Rules,
    points: NDArray[np.int32],
    used: int,
    segments: Segments,
) -> int:
    for n in range(len(particles)):
        stop = _follow(particles[n], field, corner, steering, rules, points, used)
        used = describe(segments[n], particles[n], used, stop, rules)
    return used
