"""Mutual information, and other measures of how well two images agree."""

from typing import NamedTuple

import numpy as np

from fbdist.methods.alignment.picture import Doubles, WorkingImage


class Agreement(NamedTuple):
    #: Of the two foregrounds, where both images have data.
    dice: float
    #: Mutual information over the mean of the two entropies: 0 for unrelated images, 1 for equal ones.
    information: float


def joint_histogram(a: Doubles, b: Doubles, bins: int) -> Doubles:
    """The probabilities of pairs of values from 0 to 1."""
    i, j = (np.rint(values.ravel() * (bins - 1)).astype(np.intp).clip(0, bins - 1) for values in (a, b))
    return np.bincount(i * bins + j, minlength=bins * bins).reshape(bins, bins) / max(1, len(i))


def information(a: Doubles, b: Doubles, bins: int = 16) -> float:
    joint = joint_histogram(a, b, bins)
    first, second, both = (-(p[p > 0] * np.log(p[p > 0])).sum() for p in (joint.sum(0), joint.sum(1), joint))
    return float(2 * (first + second - both) / (first + second)) if first + second > 1e-9 else 0.0


def agreement(fixed: WorkingImage, moving: WorkingImage, targets: Doubles) -> Agreement:
    """`targets` are the places in `moving` of the voxels of `fixed`."""
    seen, ours = moving.holds(targets), fixed.foreground()
    theirs = WorkingImage(moving.foreground().astype(float), moving.spacing, moving.origin).at(targets) > 0.5
    dice = 2 * (ours & theirs).sum() / max(1, (ours & seen).sum() + theirs.sum())
    return Agreement(float(dice), information(fixed.values[seen], moving.at(targets)[seen]))
