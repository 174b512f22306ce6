"""Where a linear registration may start. Matrices are homogeneous, from fixed to moving points."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation

from fbdist.geometry.transform import applied
from fbdist.methods.alignment.information import information
from fbdist.methods.alignment.picture import Doubles, WorkingImage

#: So many leave any rotation within about 20° of one of them.
_ROTATIONS = 700
_KEPT, _APART = 4, np.radians(30)


def moments(picture: WorkingImage) -> tuple[Doubles, Doubles]:
    """The centre and covariance of the sample."""
    points = picture.points()[picture.foreground()]
    return points.mean(0), np.cov(points.T, bias=True) + np.diag(picture.spacing**2 / 12)


def starts(
    fixed: WorkingImage, moving: WorkingImage, stated: Doubles, handedness: float, scaled: bool
) -> list[Doubles]:
    """The most promising few ways to lay one sample's centre on the other's, of one determinant's sign.

    They are picked from the `stated` orientation with its axes swapped and flipped, the ways to match the
    samples' principal axes, and an even spread of rotations. `fixed` should be a few thousand voxels.
    """
    dimensions = fixed.values.ndim
    (centre, spread), (target, other) = moments(fixed), moments(moving)
    scale = (np.linalg.det(other) / np.linalg.det(spread)) ** (0.5 / dimensions)
    scale = scale if scaled and 0.5 < scale < 2 else 1.0
    swaps = swaps_and_flips(dimensions)
    ours, theirs = np.linalg.eigh(spread)[1], np.linalg.eigh(other)[1]
    turns = [stated[:-1, :-1] @ swap for swap in swaps] + [theirs @ swap @ ours.T for swap in swaps]
    turns += list(spread_rotations(dimensions) * [handedness, 1, 1][:dimensions])
    matrices = []
    for turn in (turn for turn in turns if np.linalg.det(turn) * handedness > 0):
        matrices.append(np.eye(dimensions + 1))
        matrices[-1][:-1] = np.c_[scale * turn, target - scale * turn @ centre]
    points = fixed.points()
    scores = [information(fixed.values, moving.at(applied(matrix, points)), 8) for matrix in matrices]
    kept: list[Doubles] = []
    for matrix in (matrices[n] for n in np.argsort(scores, kind="stable")[::-1]):
        if all(np.linalg.norm((matrix - k)[:-1, :-1], 2) > scale * _APART for k in kept):
            kept.append(matrix)
        if len(kept) == _KEPT:
            break
    return kept


def swaps_and_flips(dimensions: int) -> list[Doubles]:
    return [
        np.eye(dimensions)[list(order)] * signs
        for order in itertools.permutations(range(dimensions))
        for signs in itertools.product((1, -1), repeat=dimensions)
    ]


def spread_rotations(dimensions: int, count: int = _ROTATIONS) -> Doubles:
    if dimensions == 2:
        return Rotation.from_rotvec(np.outer(np.radians(np.arange(0, 360, 10)), [0, 0, 1])).as_matrix()[
            :, :2, :2
        ]
    # A super-Fibonacci spiral of quaternions (Alexa 2022).
    n = np.arange(count) + 0.5
    inner, outer = np.sqrt(n / count), np.sqrt(1 - n / count)
    a, b = 2 * np.pi * n / np.sqrt(2), 2 * np.pi * n / 1.533751168755204
    return Rotation.from_quat(
        np.c_[inner * np.sin(a), inner * np.cos(a), outer * np.sin(b), outer * np.cos(b)]
    ).as_matrix()
