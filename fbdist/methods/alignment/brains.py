"""Registering a brain, a hemisphere or a slab to an atlas's template, and judging the fit."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fbdist.geometry.transform import Transform, rotation_of
from fbdist.methods.alignment.matching import Level, ScoredMatrix
from fbdist.methods.alignment.picture import Doubles
from fbdist.methods.alignment.specimen import Flags, Specimen
from fbdist.methods.alignment.starts import spread_rotations, swaps_and_flips

#: Clearing shrinks or swells a brain. These are tried on a part, whose volume does not tell its scale.
_SCALES = (1.0, 0.8, 1.25)
#: The atlas over the scan. Beyond these a fit has collapsed, or the voxel size is wrong.
LEAST_SCALE, MOST_SCALE = 0.4, 2.5
#: A stated orientation allows for this much tilt.
_MOST_TILT = np.radians(50)
_MOST_PLACES = 250


class Placing(NamedTuple):
    #: From the scan's points to the atlas's.
    matrix: Doubles
    #: The best fit that lies elsewhere, with its score as a share of this one's.
    rival: ScoredMatrix | None


def size_of(specimen: Specimen) -> float:
    return float(specimen.volume ** (1 / 3))


def angle_between(a: Doubles, b: Doubles) -> float:
    return float(np.arccos(np.clip((np.sum(rotation_of(a) * rotation_of(b)) - 1) / 2, -1, 1)))


def placed(scan: Specimen, atlas: Specimen, stated: Doubles, trusted: bool) -> Placing:
    """The affine fit with the handedness of the rotation `stated`, and near to it if it is `trusted`."""
    size, padded = size_of(atlas), atlas.padded(6)
    coarse, middle = Level(scan, padded, size / 14, 2500), Level(scan, padded, size / 28, 15_000)
    starts = _starts(scan, atlas, stated, size)
    starts = starts[np.argsort(-coarse.samples.ranked(coarse.points, starts), kind="stable")]
    probes = scan.points(40)

    def distinct(matrices: Doubles, count: int, apart: float) -> list[Doubles]:
        moved, kept = matrices[:, :3, :3] @ probes.T + matrices[:, :3, 3:], list[Doubles]()
        left = np.ones(len(matrices), bool)
        while left.any() and len(kept) < count:
            kept.append(matrices[first := left.argmax()])
            left &= np.linalg.norm(moved - moved[first], axis=1).mean(1) > apart * size
        return kept

    def improved(level: Level, matrices: list[Doubles], iterations: int) -> list[ScoredMatrix]:
        found = (level.refined(matrix, False, iterations) for matrix in matrices)
        sound = (m for m in found if np.linalg.det(m.matrix) * np.linalg.det(stated) > 0)
        return sorted(sound, key=lambda match: -match.score) or [ScoredMatrix(0.0, matrices[0])]

    def best_of(matrices: Doubles, count: int) -> list[ScoredMatrix]:
        found = improved(coarse, distinct(matrices, count, 0.12), 20)
        return improved(middle, distinct(np.array([m.matrix for m in found]), count // 6, 0.08), 25)

    found = best_of(starts, 36)
    if trusted:
        cosines = (np.sum(starts[:, :3, :3] * stated, (1, 2)) / np.cbrt(abs(np.linalg.det(starts))) - 1) / 2
        found = sorted(found + best_of(starts[cosines > np.cos(_MOST_TILT)], 18), key=lambda m: -m.score)
    allowed = [m for m in found if not trusted or angle_between(m.matrix, stated) < _MOST_TILT]
    best = (allowed or [min(found, key=lambda m: angle_between(m.matrix, stated))])[0]
    others = distinct(np.array([best.matrix, *(m.matrix for m in found)]), 2, 0.15)[1:]
    rival = next((m for m in found if others and np.array_equal(m.matrix, others[0])), None)
    matrix = Level(scan, atlas, size / 48, 60_000).refined(best.matrix, False, 25).matrix
    return Placing(matrix, rival and rival._replace(score=rival.score / max(best.score, 1e-9)))


def _starts(scan: Specimen, atlas: Specimen, stated: Doubles, size: float) -> Doubles:
    """Any rotation as the whole brain or as a half, and square rotations at any place where it has room."""
    ours, theirs = scan.points(3000), atlas.points(3000)
    centre, sign = ours.mean(0), np.linalg.det(stated)
    axes, their_axes = (np.linalg.eigh(np.cov(points.T))[1] for points in (ours, theirs))
    square = [turn for swap in swaps_and_flips(3) for turn in (swap, their_axes @ swap @ axes.T)]
    square = [stated, *(turn for turn in square if np.linalg.det(turn) * sign > 0)]
    whole = size / size_of(scan)
    halves = [
        theirs[side * (theirs - theirs.mean(0)) @ axis > 0] for axis in their_axes.T for side in (1, -1)
    ]
    wholes = [(whole, theirs.mean(0)), *((whole / 2 ** (1 / 3), half.mean(0)) for half in halves)]
    wholes = [(scale, target) for scale, target in wholes if LEAST_SCALE < scale < MOST_SCALE]
    turns = np.r_[square, spread_rotations(3) @ stated]
    linear = [scale * turns for scale, _ in wholes]
    targets = [np.broadcast_to(target, (len(turns), 3)) for _, target in wholes]
    room = np.percentile(theirs, [0.5, 99.5], 0)
    for scale, turn in itertools.product(_SCALES, square):
        first, last = room - np.percentile(scale * (ours - centre) @ turn.T, [0.5, 99.5], 0)
        slack, step = np.maximum(last - first, 0), size / 12
        while (counts := (slack // step).astype(int) + 1).prod() > _MOST_PLACES:
            step *= 1.1
        offsets = np.indices(counts).reshape(3, -1).T - (counts - 1) / 2
        targets.append((first + last) / 2 + step * offsets)
        linear.append(np.broadcast_to(scale * turn, (len(offsets), 3, 3)))
    matrices = np.tile(np.eye(4), (sum(map(len, linear)), 1, 1))
    matrices[:, :3, :3] = np.concatenate(linear)
    matrices[:, :3, 3] = np.concatenate(targets) - matrices[:, :3, :3] @ centre
    return matrices


def held_by(scan: Specimen, atlas: Specimen, transform: Transform, least: float = 1) -> Flags:
    """All of the scan but the empty parts that the atlas covers: what was cut off or lost.

    Such a part is at least `least` eighteenths of the brain's size across.
    """
    reach = size_of(atlas) * abs(np.linalg.det(transform.matrix)) ** (1 / 3) / 36
    sides = 2 * np.ceil(reach / scan.image.spacing).astype(int) + 1
    covered = np.zeros(scan.empty.shape, bool)
    points = np.argwhere(scan.empty) * scan.image.spacing + scan.image.origin
    covered[scan.empty] = atlas.flags_at(atlas.tissue, transform.to_reference(points))
    core = ndimage.minimum_filter(covered, 2 * np.ceil(least * reach / scan.image.spacing).astype(int) + 1)
    lost = ndimage.maximum_filter(core, 3 * sides) | ~scan.known
    return np.asarray(~(lost & scan.empty))
