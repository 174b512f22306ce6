"""How far the agreement of two sets of peaks is from chance, and whether another convention fits better.

`ours` are unit vectors (voxel, 3), and `theirs` (voxel, peak, 3), of unit length or zero. With `flat`, all
lie in the xy plane.
"""

from typing import NamedTuple

import numpy as np

from fbdist.methods.dmri.comparison import Values
from fbdist.methods.harmonics import hemisphere

#: The most voxels that chance and conventions are judged on, and the fewest.
_MOST_VOXELS, LEAST_VOXELS = 2000, 10
_SHUFFLES = 50
#: Errors count as a match by exp(−(error / this)²), so that unrelated voxels do not steer the search.
_MATCH_DEGREES = 20


def errors(ours: Values, theirs: Values) -> Values:
    """Degrees to the nearest of their peaks. Leading axes of `ours` are kept."""
    return np.degrees(np.arccos(np.abs(np.einsum("...va,vpa->...vp", ours, theirs)).max(-1).clip(0, 1)))


def _thinned(ours: Values, theirs: Values) -> tuple[Values, Values]:
    stride = len(ours) // _MOST_VOXELS + 1
    return ours[::stride], theirs[::stride]


def _shuffled(ours: Values, count: int) -> Values:
    random = np.random.default_rng(0)
    return np.array([random.permutation(ours) for _ in range(count)])


def chance_levels(ours: Values, theirs: Values, flat: bool) -> tuple[float, float]:
    """The median error if our directions were random, and if they were dealt to the wrong voxels."""
    ours, theirs = _thinned(ours, theirs)
    turns = np.radians(np.arange(0.5, 180))
    even = np.c_[np.cos(turns), np.sin(turns), 0 * turns] if flat else hemisphere(300)
    random = np.broadcast_to(even[:, None], (len(even), *ours.shape))
    return float(np.median(errors(random, theirs))), float(
        np.median(errors(_shuffled(ours, _SHUFFLES), theirs))
    )


def median_interval(values: Values) -> tuple[float, float]:
    """The order statistics that hold the median with 95% confidence, or NaN for too few values."""
    rank = int(len(values) / 2 - 0.98 * np.sqrt(len(values)) + 0.5) - 1
    return (
        (float(np.sort(values)[rank]), float(np.sort(values)[-1 - rank])) if rank >= 0 else (np.nan, np.nan)
    )


class Change(NamedTuple):
    """Our y is reversed if `mirrored`, and then our directions turn about z, from x toward y."""

    mirrored: bool
    turn: int
    #: The median error before and after.
    before: float
    after: float


def _changed(ours: Values, mirrored: bool, turn: float) -> Values:
    x, y, z = ours.T
    turned = (x + (-1j if mirrored else 1j) * y) * np.exp(1j * np.radians(turn))
    return np.c_[turned.real, turned.imag, z]


def better_convention(ours: Values, theirs: Values, flat: bool, offset: float = 0) -> Change | None:
    """The simplest change that fits clearly better. Mirroring about the angle `offset` counts as simple."""
    ours, theirs = _thinned(ours, theirs)
    if len(ours) < LEAST_VOXELS:
        return None

    def score(change: tuple[bool, int]) -> float:
        return float(np.exp(-((errors(_changed(ours, *change), theirs) / _MATCH_DEGREES) ** 2)).mean())

    turns = range(-89, 91) if flat else range(-179, 181)
    about_offset = round(2 * offset)
    simple = [(True, about_offset)] + ([] if flat else [(False, 180), (True, about_offset + 180)])
    searched = [max(((mirrored, turn) for turn in turns), key=score) for mirrored in (False, True)]
    best = max(map(score, searched))
    change = next(each for each in simple + searched if score(each) >= 0.93 * best)
    before, after = errors(ours, theirs), errors(_changed(ours, *change), theirs)
    gains = np.exp(-((after / _MATCH_DEGREES) ** 2)) - np.exp(-((before / _MATCH_DEGREES) ** 2))
    # The best of hundreds of changes always gains a little, so ask for three standard errors.
    is_real = gains.mean() > 3 * gains.std() / np.sqrt(len(gains))
    found = Change(*change, float(np.median(before)), float(np.median(after)))
    return found if is_real and found.after < min(0.7 * found.before, found.before - 3) else None
