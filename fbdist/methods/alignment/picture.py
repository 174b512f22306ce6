"""An image as registration sees it: small, bright on a background of zero, with axes in x, y(, z) order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.geometry.grid import Grid
from fbdist.methods.thresholds import otsu_threshold

Doubles = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class WorkingImage:
    values: Doubles
    spacing: Doubles
    origin: Doubles

    @classmethod
    def of(cls, values: NDArray[Any], grid: Grid, dimensions: int = 3) -> "WorkingImage":
        """A volume (z, y, x), scaled to run from 0 to 1 and inverted if its rim is the brighter part."""
        values = values.T.astype(np.float64).reshape(grid.shape[::-1][:dimensions])
        low, high = np.percentile(values, [0.5, 99.8])
        low, high = (low, high) if high > low else (values.min(), values.max())
        values = ((values - low) / (high - low or 1)).clip(0, 1)
        rim = np.median(np.concatenate([values.take([0, -1], axis).ravel() for axis in range(dimensions)]))
        if rim > 0.7 and rim > values.mean():
            values, rim = 1 - values, 1 - rim
        if rim < 0.25:
            values = ((values - rim) / (1 - rim)).clip(0)
        return cls(
            values, np.array(grid.voxel_um[::-1][:dimensions]), np.array(grid.origin_um[::-1][:dimensions])
        )

    @property
    def affine(self) -> Doubles:
        """From indices to points."""
        affine = np.diag([*self.spacing, 1.0])
        affine[:-1, -1] = self.origin
        return affine

    @property
    def size(self) -> float:
        """The volume, or area, of the field of view."""
        return float(self.values.size * self.spacing.prod())

    def points(self) -> Doubles:
        return np.moveaxis(np.indices(self.values.shape), 0, -1) * self.spacing + self.origin

    def at(self, points: Doubles) -> Doubles:
        index = np.moveaxis((points - self.origin) / self.spacing, -1, 0)
        return ndimage.map_coordinates(self.values, index, order=1, mode="nearest") * self.holds(points)

    def holds(self, points: Doubles) -> NDArray[np.bool_]:
        index = (points - self.origin) / self.spacing
        return ((index >= -0.5) & (index <= np.array(self.values.shape) - 0.5)).all(-1)

    def foreground(self) -> NDArray[np.bool_]:
        """The sample, with its cavities."""

        if np.ptp(self.values) == 0:
            return np.ones(self.values.shape, bool)
        # The root keeps a bright core from being taken for the whole sample. Half the sample's usual
        # brightness then puts the outline in the middle of a blurred edge.
        rough = np.sqrt(self.values) > otsu_threshold(np.sqrt(self.values))
        skin = rough & ~ndimage.binary_erosion(rough, iterations=4)
        return ndimage.binary_fill_holes(self.values > np.median(self.values[skin]) / 2)

    def cropped(self, margin: int = 4) -> "WorkingImage":
        """The part around the sample."""
        found = self.foreground()
        opened = ndimage.binary_opening(found)
        index = np.argwhere(opened if 2 * opened.sum() > found.sum() else found)
        start, stop = np.maximum(index.min(0) - margin, 0), index.max(0) + margin + 1
        return WorkingImage(
            self.values[tuple(map(slice, start, stop))], self.spacing, self.origin + start * self.spacing
        )

    def blurred(self, resolution: float) -> "WorkingImage":
        """As sharp as an image with voxels of this side."""
        sigma = 0.4 * np.sqrt(np.maximum((resolution / self.spacing) ** 2 - 1, 0))
        return replace(self, values=ndimage.gaussian_filter(self.values, sigma, mode="nearest"))

    def resampled(self, side: float) -> "WorkingImage":
        """With voxels of about this side along the axes where they are smaller."""
        shape = np.array(self.values.shape)
        fewer = np.minimum(shape, np.maximum(4, np.rint(shape * self.spacing / side))).astype(int)
        spacing = self.spacing * shape / fewer
        empty = WorkingImage(np.zeros(fewer), spacing, self.origin + (spacing - self.spacing) / 2)
        return replace(empty, values=self.at(empty.points()))

    def side_for(self, voxels: int) -> float:
        """The voxel side at which the picture has about this many."""
        return (self.size / voxels) ** (1 / self.values.ndim)
