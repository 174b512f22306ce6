"""Finding the plane of a volume in which a section lies."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import applied
from fbdist.methods.alignment.information import information
from fbdist.methods.alignment.picture import Doubles, WorkingImage

#: To be registered in 3D, a scan must be this many of the reference's voxels thick.
LEAST_VOXELS = 4
#: Pixels of the section when slices are ranked, and when the best are refined.
_COARSE, _FINE = 900, 5000
_MOST_SLICES, _TURNS, _KEPT, _BEST = 48, 24, 12, 3
#: Degrees. A section is seldom cut square to the volume's axes.
_MOST_TILT = 30


def is_slab(scan: Grid, reference: Grid) -> bool:
    """Whether the reference sees it as one section."""
    depth, *sides = scan.extent_um
    return scan.shape[0] == 1 or (depth < LEAST_VOXELS * reference.vox_um and 4 * depth <= min(sides))


class FoundPlane(NamedTuple):
    #: From the volume's points to the section's, whose plane is z = 0.
    matrix: Doubles
    information: float


def find_planes(
    volume: WorkingImage, section: WorkingImage, axes: Sequence[int], sides: Sequence[int], scaled: bool
) -> list[FoundPlane]:
    """The best few, best first, from slices across each of `axes`, in any turn, seen from `sides` (±1)."""
    section = section.cropped()
    centre = section.points()[section.foreground()].mean(0)
    coarse, fine = (_PoseLevel(volume, section, centre, pixels, scaled) for pixels in (_COARSE, _FINE))
    ranked = sorted(coarse.starts(axes, sides), key=coarse.score, reverse=True)
    kept: list[Doubles] = []
    for start in ranked:
        if len(kept) < _KEPT and all(coarse.apart(start, other) > 3 * coarse.side for other in kept):
            kept.append(start)
    refined = sorted(map(coarse.refined, kept), key=fine.score, reverse=True)
    refined = sorted(map(fine.refined, refined[:_BEST]), key=fine.score, reverse=True)
    from_centre = np.eye(4)
    from_centre[:2, 3] = centre
    return [FoundPlane(from_centre @ np.linalg.inv(pose), fine.score(pose)) for pose in refined]


class _PoseLevel:
    """A pose takes the section's points, about the middle of its tissue, to the volume's."""

    def __init__(
        self, volume: WorkingImage, section: WorkingImage, centre: Doubles, pixels: int, scaled: bool
    ) -> None:
        self.side = max(section.side_for(pixels), volume.spacing.min(), section.spacing.min())
        self.volume, self.scaled = volume.blurred(self.side), scaled
        self.sample = volume.resampled(self.side).foreground(), volume.resampled(self.side).points()
        # A margin of background keeps the section from fitting inside a larger slice.
        small = section.blurred(self.side).resampled(self.side)
        margin = 3 * (not small.foreground()[[0, -1]].all())
        small = replace(
            small, values=np.pad(small.values, margin), origin=small.origin - margin * small.spacing
        )
        self.values, self.area = small.values.ravel(), small.foreground().sum() * small.spacing.prod()
        self.points = np.pad(small.points().reshape(-1, 2) - centre, ((0, 0), (0, 1)))
        self.radius = np.sqrt(self.area / np.pi)

    def score(self, pose: Doubles) -> float:
        return information(
            self.values,
            self.volume.at(applied(pose, self.points)),
            8 if len(self.values) < 2 * _COARSE else 16,
        )

    def apart(self, pose: Doubles, other: Doubles) -> float:
        return float(np.linalg.norm((pose - other)[:3] * [self.radius, self.radius, 0, 1]))

    def starts(self, axes: Sequence[int], sides: Sequence[int]) -> Iterator[Doubles]:
        """The section's middle on that of each slice which holds about as much tissue."""
        inside, points = self.sample
        pixel = np.diff(points[:2, :2, :2].reshape(-1, 3)[[0, -1]], axis=0)[0]
        for axis in axes:
            areas = inside.sum(tuple({0, 1, 2} - {axis})) * np.delete(pixel, axis).prod()
            alike = np.flatnonzero(np.abs(np.log(areas.clip(1e-30) / self.area)) < np.log(2))
            alike = alike if len(alike) else np.flatnonzero(areas)
            for n in alike[:: len(alike) // _MOST_SLICES + 1]:
                middle = points.take(n, axis)[inside.take(n, axis)].mean(0)
                a, b = np.delete(np.eye(3), axis, 0)
                for turn, side in itertools.product(np.arange(_TURNS) * 2 * np.pi / _TURNS, sides):
                    x, y = np.cos(turn) * a + np.sin(turn) * b, side * (np.cos(turn) * b - np.sin(turn) * a)
                    yield np.vstack([np.c_[x, y, np.cross(x, y), middle], [0, 0, 0, 1]])

    def refined(self, pose: Doubles) -> Doubles:
        """A pattern search over shifts, turns and tilts, in steps that move the tissue by about a pixel."""
        from scipy.spatial.transform import Rotation

        def moved(steps: Doubles) -> Doubles:
            change, (turn, shift, stretch) = np.eye(4), np.split(steps * self.side, [3, 6])
            change[:3, :3] = Rotation.from_rotvec(turn / self.radius).as_matrix()
            change[:3, :2] *= np.exp((stretch / self.radius).clip(-0.2, 0.2))
            change[:3, 3] = shift
            return pose @ change

        steps, best = np.zeros(8), self.score(pose)
        for size in (2, 1, 0.5, 0.25):
            for _ in range(8):
                before = best
                for move in np.kron(np.eye(8)[: 8 if self.scaled else 6], [[size], [-size]]):
                    is_allowed = (
                        np.hypot(*(steps + move)[:2]) * self.side < np.radians(_MOST_TILT) * self.radius
                    )
                    if is_allowed and (found := self.score(moved(steps + move))) > best:
                        steps, best = steps + move, found
                if best == before:
                    break
        return moved(steps)
