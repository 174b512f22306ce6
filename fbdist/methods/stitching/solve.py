"""The positions and intensities of all tiles together, from measurements on pairs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

#: A match that the others contradict by more voxels than this is discarded.
MOST_RESIDUAL = 1.0
#: The pull of a tile's given value. It only decides for tiles that no match ties to the first.
_PRIOR = 1e-7


def solve_positions(
    nominal: ArrayLike, pairs: ArrayLike, shifts: ArrayLike, weights: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Positions (n, 3) such that `positions[b] − positions[a]` is near the shift of each pair (a, b), and
    which matches were kept. The first tile stays where it is."""
    start, links = np.asarray(nominal, np.float64), np.asarray(pairs, np.int64).reshape(-1, 2)
    wanted, strength = np.reshape(shifts, (-1, start.shape[1])), np.asarray(weights, np.float64)
    kept = np.ones(len(links), np.bool_)
    while True:
        positions = _least_squares(start, links[kept], wanted[kept], strength[kept])
        residual = np.linalg.norm(positions[links[:, 1]] - positions[links[:, 0]] - wanted, axis=1) * kept
        if residual.max(initial=0) <= MOST_RESIDUAL:
            return positions, kept
        kept[residual.argmax()] = False


def solve_intensities(
    count: int, pairs: NDArray[Any], moments: NDArray[Any]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For each tile, the gain and offset that bring it to the first tile's scale.

    `moments` holds, for each pair, the mean and standard deviation of each tile in their overlap.
    """
    (mean_a, spread_a, mean_b, spread_b), (a, b) = moments.T, pairs.T
    zero, even = np.zeros((count, 1)), np.ones(len(pairs))
    gains = np.exp(_least_squares(zero, pairs, np.log(spread_a / spread_b)[:, None], even))[:, 0]
    return gains, _least_squares(zero, pairs, (gains[a] * mean_a - gains[b] * mean_b)[:, None], even)[:, 0]


def _least_squares(
    start: NDArray[Any], pairs: NDArray[Any], differences: NDArray[Any], weights: NDArray[Any]
) -> NDArray[np.float64]:
    if not len(pairs):
        return start.copy()
    rows, signs = np.repeat(np.arange(len(pairs)), 2), np.tile([-1.0, 1.0], len(pairs))
    links = sparse.csc_array((signs, (rows, pairs.ravel())), shape=(len(pairs), len(start)))
    weighted = links[:, 1:].T @ sparse.diags_array(weights)
    system = weighted @ links[:, 1:] + _PRIOR * sparse.eye_array(len(start) - 1)
    change = spsolve(system.tocsc(), weighted @ (differences - links @ start))
    return np.vstack([start[:1], start[1:] + change.reshape(len(start) - 1, -1)])
