"""Scoring streamlines against the phantom of axons, in the manner of the Tractometer (Côté et al. 2013)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fbdist.geometry.box import Box
from fbdist.phantoms.axons import Axons, Points

#: Voxels. Seeds lie on a plane this far from the first face, and connections end as far from the last.
MARGIN = 12
#: Seeds keep this far inside the bundle's surface, and an end may lie this far outside it.
_SEED_INSET, _END_SLACK = 3, 2
_LANE_WIDTH = 6


class Score(NamedTuple):
    """Shares are of all seeds, so a streamline that is dropped counts as none of them."""

    #: Reach the far end within their own bundle.
    valid: float
    #: Do so within six voxels of the axon that they started on.
    in_lane: float
    #: End in the other bundle, clear of their own.
    changed: float
    #: The median distance of the valid from that axon, in voxels.
    drift: float


def seeds_um(axons: Axons, count: int) -> Points:
    """Evenly over the first bundle's cross-section, outside cells and vessels."""
    grid, random = axons.grid, np.random.default_rng(axons.seed)
    points = axons.centre_um(np.full(8 * count, MARGIN - (grid.shape[2] - 1) / 2))
    spread = axons.radius * grid.vox_um * np.array([0, 1, grid.shape[0] > 1])
    points += random.uniform(-1, 1, points.shape) * spread
    depth = axons.obstacle_depth(Box((0, 0, MARGIN), (*grid.shape[:2], MARGIN + 1)))[..., 0]
    _, j, k = np.rint(grid.index_xyz(points)).astype(int).T
    points = points[depth[k, j] <= -1][: 3 * count]
    return points[np.hypot(*axons.lanes(points).T) < axons.radius - _SEED_INSET][:count]


def _resampled(line: Points, step_um: float) -> Points:
    along = np.cumsum(np.linalg.norm(np.diff(line, axis=0, prepend=line[:1]), axis=1))
    places = np.append(np.arange(0, along[-1], step_um), along[-1])
    return np.stack([np.interp(places, along, values) for values in line.T], 1)


def score(axons: Axons, streamlines_um: Iterable[Points], seeds: int) -> Score:
    drifts, changed, goal = [], 0, axons.grid.shape[2] - 1 - MARGIN
    for given in streamlines_um:
        line = _resampled(given, axons.grid.vox_um)
        x = axons.grid.index_xyz(line)[:, 0]
        if x[0] > x[-1]:
            line, x = line[::-1], x[::-1]
        arrives = x.max() >= goal
        start, end = line[np.abs(x - MARGIN).argmin()], line[(x >= goal).argmax() if arrives else -1]
        first, last = axons.lanes(np.array([start, end]))
        if arrives and np.hypot(*last) < axons.radius + _END_SLACK:
            drifts.append(float(np.hypot(*(last - first))))
        elif axons.tissue.crossing and np.hypot(*last) > 2 * axons.radius:
            # Once it has turned into the other bundle, it may also stray from that.
            own, other = (np.hypot(*axons.lanes(line[::8], bundle).T) for bundle in (0, 1))
            changed += bool(((own > 2 * axons.radius) & (other < axons.radius + _END_SLACK)).any())
    in_lane = sum(drift <= _LANE_WIDTH for drift in drifts)
    return Score(len(drifts) / seeds, in_lane / seeds, changed / seeds, float(np.median(drifts or [np.nan])))
