"""From matches between neighbours to the place of every section.

Laying each section on the last would add up the errors of all matches, and would straighten anatomy that
really moves through the stack. But sections are mounted independently. So of the path that the matches
trace, the slow part is anatomy or error, and is kept; only the rest is undone.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse
from scipy.sparse import csgraph

from fbdist.methods.planar.raster import Doubles
from fbdist.methods.sections.pairs import is_mirror
from fbdist.methods.stitching.shading import robust_spread
from fbdist.methods.stitching.solve import least_squares

_MIRRORS = np.diag([-1.0, 1, 1]), np.diag([1.0, -1, 1])
#: A stack's bends are compared over a Gaussian window of so many sections, and this far to either side.
_BEND_SIGMA, BEND_REACH = 4.0, 8
#: In radians for each section. Anatomy hardly twists, and a chance run of turns must not pass for that.
_USUAL_TWIST = 0.003


class Frame(NamedTuple):
    """Turns are about the middle of a section, and motions are (radians, x, y) with square pixels."""

    rows: int
    columns: int
    #: A pixel's height over its width.
    aspect: float

    @property
    def to_pixels(self) -> Doubles:
        return np.array(
            [[1, 0, (self.columns - 1) / 2], [0, 1 / self.aspect, (self.rows - 1) / 2], [0, 0, 1]]
        )

    def squared(self, matrix: Doubles) -> Doubles:
        return np.linalg.inv(self.to_pixels) @ matrix @ self.to_pixels

    def in_pixels(self, matrix: Doubles) -> Doubles:
        return self.to_pixels @ matrix @ np.linalg.inv(self.to_pixels)


def matrix_of(motion: Sequence[float] | Doubles) -> Doubles:
    c, s = math.cos(motion[0]), math.sin(motion[0])
    return np.array([[c, -s, motion[1]], [s, c, motion[2]], [0, 0, 1]])


def motion_of(matrix: Doubles) -> Doubles:
    """A mirror is first undone, about whichever axis leaves the smaller turn."""
    if is_mirror(matrix):
        matrix = max((mirror @ matrix for mirror in _MIRRORS), key=lambda found: found[0, 0])
    return np.array([math.atan2(matrix[1, 0], matrix[0, 0]), matrix[0, 2], matrix[1, 2]])


def chained(
    count: int, pairs: NDArray[np.int64], matrices: Doubles, weights: Doubles, radius: float
) -> tuple[Doubles, NDArray[np.int64]]:
    """Matrices into each section from a frame in which matched sections coincide, and the groups that
    matches tie together. Most sections of a group are not mirrored."""
    ends = tuple(pairs.T.astype(np.int32))  # the only indices that SciPy 1.15 takes
    graph = sparse.csr_array((1 / weights, ends), (count, count))
    tree, groups = csgraph.minimum_spanning_tree(graph), csgraph.connected_components(graph, False)[1]
    between = {(a, b): matrix for (a, b), matrix in zip(pairs.tolist(), matrices, strict=True)}
    between |= {(b, a): np.linalg.inv(matrix) for (a, b), matrix in between.items()}
    poses, roots = np.tile(np.eye(3), (count, 1, 1)), np.unique(groups, return_index=True)[1]
    for root in roots[np.bincount(groups) > 1]:
        order, parents = csgraph.breadth_first_order(tree, root, False)
        for k in order[1:]:
            poses[k] = between[parents[k], k] @ poses[parents[k]]
        if np.mean(np.linalg.det(poses[order]) < 0) > 0.5:
            poses[order] = poses[order] @ _MIRRORS[0]
    # The matches that the tree left out even out the errors of those that it took.
    left = np.linalg.inv(poses[pairs[:, 1]]) @ matrices @ poses[pairs[:, 0]]
    scale, agrees = np.array([radius, 1, 1]), np.linalg.det(left) > 0
    wanted = np.reshape([motion_of(matrix) for matrix in left], (-1, 3)) * scale
    changes = np.zeros((count, 3))
    for _ in range(4):
        misfit = np.linalg.norm(changes[pairs[:, 1]] - changes[pairs[:, 0]] - wanted, axis=1)
        trust = agrees * weights / (1 + (misfit / (0.002 * radius + 0.2)) ** 2)
        changes = least_squares(np.zeros((count, 3)), pairs, wanted, trust, roots)
    return poses @ np.array([matrix_of(change / scale) for change in changes]), groups


def slow_part(
    at: NDArray[np.int64], values: Doubles, count: int, least_spread: float, usual_slope: float = 1e30
) -> Doubles:
    """For sections 0 to `count`: the level, slope and curve that stand out from the scatter of the values."""
    span = np.arange(at[0], at[-1] + 1)
    trend = np.full(len(span), np.median(values))
    if len(at) >= 4:
        half = len(at) // 2
        slopes = np.diff(values) / np.diff(at), (values[half:] - values[:-half]) / (at[half:] - at[:-half])
        starts = [s * span + np.median(values - s * at) for s in (0, *map(np.median, slopes))]
        trend = min(starts, key=lambda line: robust_spread(values - line[at - at[0]]))
        for _ in range(6):
            # A section that lies far off is drawn in, and one that is missing follows the trend.
            left, tamed = values - trend[at - at[0]], trend.copy()
            reach = 3 * max(robust_spread(left), least_spread)
            tamed[at - at[0]] += left.clip(-reach, reach)
            trend = _significant(tamed, usual_slope)
    return np.interp(np.arange(count), span, trend)


def _significant(values: Doubles, usual_slope: float) -> Doubles:
    """A Wiener filter for white noise on a smooth path, whose strength is the likeliest."""
    n, index = len(values), np.arange(len(values)) - (len(values) - 1) / 2
    slope = float((index * values).sum() / (index**2).sum())
    spectrum = fft.dct(values - values.mean() - slope * index, norm="ortho")[1:]
    shares = np.outer(
        [0, *np.logspace(-10, 0.5, 22)], (2 * np.sin(np.pi * np.arange(1, n) / (2 * n))) ** -4.0
    )
    noise = (spectrum**2 / (1 + shares)).sum(1) / (n - 2) + 1e-300
    cost = (n - 2) * np.log(noise) + np.log1p(shares).sum(1) + 6 * (shares[:, 0] > 0)
    best = int(np.argmin(cost + shares[:, -1] * noise / (0.01 * usual_slope) ** 2))
    curve = fft.idct(np.pad(spectrum * shares[best] / (1 + shares[best]), (1, 0)), norm="ortho")
    evidence = slope**2 * (index**2).sum() / noise[best]
    slope /= 1 + noise[best] / (index**2).sum() / usual_slope**2
    return values.mean() + curve + slope * index * (evidence > 4 + 24 / n or best > 0)


def slow_motion(at: NDArray[np.int64], poses: Doubles, count: int, radius: float) -> Doubles:
    """The `slow_part` of rigid matrices, as matrices. It follows where each section's middle comes to lie."""
    turns = -np.array([motion_of(pose)[0] for pose in poses])
    usual = np.angle(np.exp(1j * turns).sum())
    turns = slow_part(at, usual + np.angle(np.exp(1j * (turns - usual))), count, 0.02 / radius, _USUAL_TWIST)
    middles = [slow_part(at, path, count, 0.02) for path in np.linalg.inv(poses)[:, :2, 2].T]
    return np.linalg.inv([matrix_of(motion) for motion in np.transpose([turns, *middles])]).astype(np.float64)


def own_bend(
    sections: Sequence[int], own: int, pairs: Sequence[tuple[int, int]], shifts: Any, trust: Any, slope: bool
) -> Doubles:
    """The shifts (2, y, x) of one section that its neighbours do not share.

    `shifts` (pair, 2, y, x) lead from the first section of each pair to the second, and `trust` is
    (pair, y, x). With `slope`, what changes evenly from section to section is shared too.
    """
    count, index = len(sections), {k: n for n, k in enumerate(sections)}
    links = np.zeros((len(pairs), count))
    for row, (first, second) in zip(links, pairs, strict=True):
        row[[index[first], index[second]]] = -1, 1
    normal = np.einsum("pji,pmn->jimn", trust, links[:, :, None] * links[:, None]) + 1e-7 * np.eye(count)
    path = np.linalg.solve(normal, np.einsum("pcji,pm->jimc", shifts * trust[:, None], links))
    away = np.subtract(sections, own)[:, None]
    weights = near = np.exp(-0.5 * (away / _BEND_SIGMA) ** 2) * np.ones_like(path[..., :1])
    for _ in range(4):
        share = weights / weights.sum(2, keepdims=True)
        trend, centred = (share * path).sum(2, keepdims=True), away - (share * away).sum(2, keepdims=True)
        if slope and count > 3:
            trend = trend + centred * (share * centred * path).sum(2, keepdims=True) / (
                (share * centred**2).sum(2, keepdims=True) + 1e-9
            )
        off = np.linalg.norm(path - trend, axis=-1, keepdims=True)
        weights = near / (1 + (off / (2 * np.median(off, 2, keepdims=True) + 1e-6)) ** 2)
    return np.moveaxis((path - trend)[:, :, index[own]], -1, 0)
