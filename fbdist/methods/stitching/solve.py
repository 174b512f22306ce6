"""The positions and intensities of all tiles together, from measurements on pairs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from fbdist.methods.stitching.shading import robust_spread

#: A match that the others contradict by more voxels than this is discarded.
MOST_RESIDUAL = 1.0
#: The pull of a tile's given value. It only decides for tiles that no match ties to the first.
_PRIOR = 1e-7
#: In tiles.
_NEIGHBOURHOOD = 4


def solve_positions(
    nominal: ArrayLike, pairs: ArrayLike, shifts: ArrayLike, weights: ArrayLike, anchors: ArrayLike = (0,)
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Positions (n, 3) such that `positions[b] − positions[a]` is near the shift of each pair (a, b), and
    which matches were kept. The `anchors` stay where they are."""
    start, links = np.asarray(nominal, np.float64), np.asarray(pairs, np.int64).reshape(-1, 2)
    wanted, strength = np.reshape(shifts, (-1, start.shape[1])), np.asarray(weights, np.float64)
    kept = np.ones(len(links), np.bool_)
    while True:
        positions = least_squares(start, links[kept], wanted[kept], strength[kept], anchors)
        residual = np.linalg.norm(positions[links[:, 1]] - positions[links[:, 0]] - wanted, axis=1) * kept
        if residual.max(initial=0) <= MOST_RESIDUAL:
            return positions, kept
        # A false match strains those around it, so only the worst of a neighbourhood goes at a time.
        worst = residual
        for _ in range(_NEIGHBOURHOOD):
            by_tile = np.zeros(len(start))
            np.maximum.at(by_tile, links, worst[:, None])
            worst = by_tile[links].max(axis=1)
        chosen = np.flatnonzero((residual == worst) & (residual > MOST_RESIDUAL))
        kept[chosen[np.unique(residual[chosen], return_index=True)[1]]] = False


def with_loose_tiles(
    nominal: NDArray[Any],
    positions: NDArray[Any],
    matched: ArrayLike,
    unmatched: ArrayLike,
    anchors: ArrayLike,
) -> NDArray[np.float64]:
    """Move each group of tiles that no match ties to the rest along with its neighbours. Left where it was
    given, it would open a gap as they move away."""
    groups, loose = groups_of(len(nominal), matched), np.asarray(unmatched, np.int64).reshape(-1, 2)
    moved, loose = positions - nominal, loose[groups[loose[:, 0]] != groups[loose[:, 1]]]
    start, wanted = np.zeros((groups.max() + 1, 3)), moved[loose[:, 0]] - moved[loose[:, 1]]
    return (
        positions
        + least_squares(start, groups[loose], wanted, np.ones(len(loose)), groups[np.asarray(anchors)])[
            groups
        ]
    )


def groups_of(count: int, pairs: ArrayLike) -> NDArray[np.int64]:
    """For each of so many things, which group the pairs tie it into."""
    a, b = np.asarray(pairs, np.int64).reshape(-1, 2).T
    return csgraph.connected_components(sparse.coo_array((np.ones(len(a)), (a, b)), (count, count)), False)[1]


def solve_intensities(
    count: int, pairs: NDArray[Any], moments: NDArray[Any]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For each tile, the gain and offset that bring it to the first tile's scale.

    `moments` holds, for each pair, the mean and standard deviation of each tile in their overlap.
    """
    (mean_a, spread_a, mean_b, spread_b), (a, b) = moments.T, pairs.T
    gains = np.exp(without_drift(count, pairs, np.log(spread_a / spread_b)))
    gains /= gains[0]
    # About the overlaps' brightness, so that an error of gain does not turn into one of offset.
    level = float(np.median(mean_a)) if len(pairs) else 0.0
    offsets = without_drift(count, pairs, gains[a] * (mean_a - level) - gains[b] * (mean_b - level))
    return gains, offsets - offsets[0] + (1 - gains) * level


def without_drift(count: int, pairs: NDArray[Any], differences: NDArray[Any]) -> NDArray[np.float64]:
    """Values about zero, whose differences `b − a` over the pairs are near those given.

    Errors would add up from tile to tile. So the values are drawn toward zero by as much as the pairs
    contradict each other around loops, and a pair that contradicts the rest counts for little.
    """
    zero, weights, prior = np.zeros((count, 1)), np.ones(len(pairs)), _PRIOR
    loops = len(pairs) - count + groups_of(count, pairs).max() + 1
    for _ in range(5):
        values = least_squares(zero, pairs, differences[:, None], weights, (), prior)[:, 0]
        left = values[pairs[:, 1]] - values[pairs[:, 0]] - differences
        if not loops or not (error := robust_spread(left) * np.sqrt(len(pairs) / loops)):
            break
        weights = 1 / (1 + (left / (3 * error)) ** 2)
        true_variance = np.average(differences**2, weights=weights) / 2 - error**2 / 2
        prior = _PRIOR + error**2 / max(true_variance, error**2)
    return values


def least_squares(
    start: NDArray[Any],
    pairs: NDArray[Any],
    differences: NDArray[Any],
    weights: NDArray[Any],
    anchors: ArrayLike = (0,),
    prior: float = _PRIOR,
) -> NDArray[np.float64]:
    """Values (n, k) near `start`, whose differences `b − a` over the pairs are near those given."""
    found, free = start.astype(np.float64), np.setdiff1d(np.arange(len(start)), anchors)
    if len(pairs):
        rows, signs = np.repeat(np.arange(len(pairs)), 2), np.tile([-1.0, 1.0], len(pairs))
        links = sparse.csc_array((signs, (rows, pairs.ravel())), shape=(len(pairs), len(start)))
        weighted = links[:, free].T @ sparse.diags_array(weights)
        system = weighted @ links[:, free] + prior * sparse.eye_array(len(free))
        found[free] += spsolve(system.tocsc(), weighted @ (differences - links @ start)).reshape(
            len(free), -1
        )
    return found
