"""The scale space of Kjer et al. 2025: each voxel takes the scale at which its FA is relatively highest."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.methods.field import FRACTION_UNIT
from fbdist.methods.simd import LANES, Floats, load, splat, store, where
from fbdist.methods.tensor.volume import FA

Stored = NDArray[np.int16]
#: Any further from the ceiling, and over 1% of a real scan's voxels take another scale.
_NEAR_CEILING = 0.999


def nearly_ideal_fa(gamma: float, is_section: bool) -> int:
    """Just under the highest FA that any tensor has, as it is stored."""
    middle = np.linspace(0, 0.5, 501)
    roots = np.array([[0.0, 1.0]]) if is_section else np.c_[0 * middle, middle, 1 - middle]
    weights = np.exp(-roots / gamma)
    fa = weights.std(1, ddof=1) / np.sqrt((weights**2).mean(1))
    return int(_NEAR_CEILING * FRACTION_UNIT * fa.max())


def challenge(
    best: Stored, winners: NDArray[np.uint8], field: Stored, largest_fa: Sequence[int], index: int
) -> None:
    """Where the stored field (5, z, y, x) of scale `index` beats the best so far, take its values and index.

    `largest_fa` is each scale's largest stored FA in the whole volume. A tie goes to the earlier scale.
    """
    tops = np.maximum(largest_fa, 1).astype(np.float32)
    _challenge(best.reshape(5, -1), winners.reshape(-1), field.reshape(5, -1), tops, index)


@step
def _challenge_lanes(
    best: Stored, winners: NDArray[np.uint8], field: Stored, tops: Floats, index: int, at: int
) -> None:
    size, winner, top_of_best = len(winners), load(winners, at), splat(tops[0])
    for other in range(1, index):
        top_of_best = where(winner > other - 0.5, tops[other], top_of_best)
    wins = load(field, FA * size + at) * top_of_best > load(best, FA * size + at) * tops[index]
    store(winners, at, where(wins, index, winner))
    for place in range(at, 5 * size, size):
        store(best, place, where(wins, load(field, place), load(best, place)))


@kernel
def _challenge(best: Stored, winners: NDArray[np.uint8], field: Stored, tops: Floats, index: int) -> None:
    whole = len(winners) // LANES * LANES
    for at in range(0, whole, LANES):
        _challenge_lanes(best, winners, field, tops, index, at)
    for at in range(whole, len(winners)):
        if np.float32(field[FA, at]) * tops[winners[at]] > np.float32(best[FA, at]) * tops[index]:
            winners[at] = index
            for channel in range(5):
                best[channel, at] = field[channel, at]
