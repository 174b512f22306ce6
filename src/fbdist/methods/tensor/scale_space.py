"""The scale space of Kjer et al. 2025: each voxel takes the scale at which its FA is relatively highest."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from fbdist.methods.compiled import kernel

Stored = NDArray[np.int16]
#: The channel of FA in what `volume.orient` returns.
FA = 3


def dominant(fields: Iterable[Stored], largest_fa: Sequence[int]) -> tuple[Stored, NDArray[np.uint8]]:
    """From each scale's stored field (5, z, y, x), the winning values and the winner's index.

    `largest_fa` is each scale's largest stored FA in the whole volume. A tie goes to the earlier scale.
    The first field is overwritten.
    """
    fields = iter(fields)
    best = next(fields)
    winners, tops = np.zeros(best.shape[1:], np.uint8), np.maximum(largest_fa, 1).astype(np.int32)
    top_of_best = np.full(winners.size, tops[0], np.int16)
    for index, field in enumerate(fields, 1):
        _challenge(
            best.reshape(5, -1), top_of_best, winners.reshape(-1), field.reshape(5, -1), tops[index], index
        )
    return best, winners


@kernel
def _challenge(
    best: Stored, top_of_best: Stored, winners: NDArray[np.uint8], field: Stored, top: int, index: int
) -> None:
    wins = np.empty(4096, np.bool_)
    for start in range(0, len(winners), len(wins)):
        run = slice(start, start + len(wins))
        old, new, tops, chosen = best[FA][run], field[FA][run], top_of_best[run], winners[run]
        for n in range(len(old)):
            # The two ratios, compared exactly.
            wins[n] = np.int32(new[n] * tops[n]) > np.int32(old[n] * top)
        for n in range(len(old)):
            held, winner = tops[n], chosen[n]
            tops[n], chosen[n] = np.int16(top) if wins[n] else held, np.uint8(index) if wins[n] else winner
        for channel in range(5):
            old, new = best[channel][run], field[channel][run]
            for n in range(len(old)):
                a, b = old[n], new[n]
                old[n] = b if wins[n] else a
