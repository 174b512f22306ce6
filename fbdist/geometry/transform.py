"""The map between the stored frames of a reference and a scan. Points are (..., 3): x, y, z in µm."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid

Points = NDArray[np.floating[Any]]
_INVERSION_STEPS = 40


def applied(matrix: NDArray[Any], points: Points) -> Points:
    """Points moved by a homogeneous matrix, in any number of dimensions."""
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]


def rotation_of(matrix: NDArray[Any]) -> NDArray[Any]:
    """The rigid part (3, 3), which may mirror."""
    left, _, right = np.linalg.svd(matrix[:3, :3])
    return np.asarray(left @ right)


def stored_to_world(grid: Grid) -> NDArray[np.float64]:
    """From stored micrometres to world millimetres, 4 × 4."""
    matrix = np.eye(4)
    matrix[:3, :3] = grid.to_world_mm
    return matrix


def centres(grid: Grid, box: Box | None = None) -> Points:
    """The voxel centres (z, y, x, 3) of a box, or of the whole grid."""
    return np.stack(np.meshgrid(*grid.centres_um(box or grid.box), indexing="ij")[::-1], -1)


def corners(grid: Grid) -> Points:
    """The outer corners (8, 3) of a grid."""
    return grid.points_um(np.indices((2, 2, 2)).reshape(3, -1).T * grid.shape[::-1] - 0.5)


def holds(grid: Grid, points: Points) -> NDArray[np.bool_]:
    index = grid.index_xyz(points)
    return ((index >= -0.5) & (index < np.array(grid.shape[::-1]) - 0.5)).all(-1)


def sampled(values: NDArray[Any], grid: Grid, points: Points) -> NDArray[np.float64]:
    """Values (channel, z, y, x) interpolated as (..., channel). Beyond the grid they are the nearest's."""
    from scipy import ndimage

    index = np.moveaxis(grid.index_xyz(points), -1, 0)[::-1]
    return np.stack([ndimage.map_coordinates(v, index, float, 1, mode="nearest") for v in values], -1)


@dataclass(frozen=True)
class Warp:
    """Displacements (3, z, y, x) on a lattice, and those that undo them."""

    grid: Grid
    forward: NDArray[np.float32]
    backward: NDArray[np.float32]

    @classmethod
    def of(cls, grid: Grid, forward: NDArray[np.float32]) -> "Warp":
        points, backward = centres(grid).reshape(-1, 3), -forward.reshape(3, -1).T.astype(np.float64)
        unsettled = np.arange(len(points))
        for _ in range(_INVERSION_STEPS):
            guess = backward[unsettled]
            miss = guess + sampled(forward, grid, points[unsettled] + guess)
            # Damped, so that it settles where the warp stretches by more than twice, too.
            backward[unsettled] -= 0.7 * miss
            unsettled = unsettled[np.abs(miss).max(-1) > 1e-3 * grid.vox_um]
        return cls(grid, forward, backward.T.reshape(forward.shape).astype(np.float32))

    def reversed(self) -> "Warp":
        return Warp(self.grid, self.backward, self.forward)


@dataclass(frozen=True)
class Transform:
    """A reference point p lies in the scan at `matrix @ (p + displacement(p))`."""

    matrix: NDArray[np.floating[Any]]
    warp: Warp | None = None

    @classmethod
    def through(cls, grid: Grid, targets: Points) -> "Transform":
        """The transform that takes each voxel centre of a grid to its target (z, y, x, 3)."""
        points = centres(grid)
        sources = np.c_[points.reshape(-1, 3), np.ones(grid.box.size)]
        matrix = np.eye(4)
        matrix[:3] = np.linalg.lstsq(sources, targets.reshape(-1, 3), rcond=None)[0].T
        rest = applied(np.linalg.inv(matrix), targets) - points
        return cls(matrix, Warp.of(grid, np.moveaxis(rest, -1, 0).astype(np.float32, order="C")))

    def to_scan(self, points: Points) -> Points:
        if self.warp:
            points = points + sampled(self.warp.forward, self.warp.grid, points)
        return applied(self.matrix, points)

    def to_reference(self, points: Points) -> Points:
        points = applied(np.linalg.inv(self.matrix), points)
        return points + sampled(self.warp.backward, self.warp.grid, points) if self.warp else points

    def jacobians(self, points: Points) -> NDArray[np.float64]:
        """The derivatives (..., 3, 3) of `to_scan`."""
        if self.warp is None:
            return np.broadcast_to(self.matrix[:3, :3], (*points.shape, 3))
        steps = np.diag(self.warp.grid.voxel_um[::-1]) / 2
        columns = [(self.to_scan(points + s) - self.to_scan(points - s)) / (2 * s.max()) for s in steps]
        return np.stack(columns, -1)
