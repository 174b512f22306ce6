"""Measuring each slice's rings, and subtracting them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.methods.rings import WEDGES, polar_bins, radii, ring_profiles
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.filters import Filter
from fbdist.stages.ingest.padding import Centre
from fbdist.storage.layer import Encoding

#: What a task adds up at a time. It is fixed, as the order of the sums shows in their last bits.
_PIECE = (32, 256, 256)


class MeasureRings(BlockStage):
    """Writes a profile (z, 1, radial bin). A task takes a few whole slices, piece by piece."""

    def __init__(self, draft: Draft, number: int, source: Filter, centre: Centre, width_um: float) -> None:
        self.name, self.source, self.centre = f"rings_{number}", source, centre
        self.width_vox = width_um / min(source.grid.voxel_um[1:])
        y, x = self.from_axis(source.grid.box)
        self.bins = int(radii(y[[0, -1]], x[[0, -1]]).max()) + 2
        grid = Grid((source.grid.shape[0], 1, self.bins), (1, 1, 1))
        self.profile = draft.folder.layer(f"work/{self.name}", grid, Encoding("float32"))
        self.reads, self.writes = source.reads, [self.profile]
        self.settings = {"source": source.settings, "centre_um": centre, "width_um": width_um}
        self.tiling = Tiling(grid.shape, (min(_PIECE[0], grid.shape[0]), 1, -(-self.bins // 64) * 64))
        self.task_bytes = source.task_bytes(_PIECE) + 64 * WEDGES * _PIECE[0] * self.bins

    def from_axis(self, box: Box) -> tuple[NDArray[Any], NDArray[Any]]:
        """The distances of a box's rows and columns from the axis, in voxels."""
        (_, y, x), side = self.source.grid.centres_um(box), min(self.source.grid.voxel_um[1:])
        return (y - self.centre[0]) / side, (x - self.centre[1]) / side

    def process_block(self, box: Box) -> None:
        sums, counts = np.zeros((2, box.shape[0], WEDGES * self.bins))
        for area in Tiling((1, *self.source.grid.shape[1:]), _PIECE):
            piece = Box((box.start[0], *area.start[1:]), (box.stop[0], *area.stop[1:]))
            bins = polar_bins(*self.from_axis(piece), self.bins)
            for k, plane in enumerate(self.source.read(piece)):
                valid = np.isfinite(plane)
                sums[k] += np.bincount(bins[valid], plane[valid], sums.shape[1])
                counts[k] += np.bincount(bins[valid], None, sums.shape[1])
        by_wedge = (-1, WEDGES, self.bins)
        profiles = ring_profiles(sums.reshape(by_wedge), counts.reshape(by_wedge), self.width_vox)
        self.profile.write(box, profiles.astype(np.float32)[:, None])


class WithoutRings(Filter):
    def __init__(self, measured: MeasureRings) -> None:
        self._follow(measured.source, "rings")
        self.measured, self.reads = measured, [*self.reads, measured.profile]

    def read(self, box: Box) -> NDArray[Any]:
        voxels, radius = self.source.read(box), radii(*self.measured.from_axis(box))
        below = radius.astype(np.intp)
        first, part = int(below.min()), (radius - below).astype(np.float32)
        needed = Box((box.start[0], 0, first), (box.stop[0], 1, int(below.max()) + 2))
        below -= first
        for plane, (profile,) in zip(voxels, self.measured.profile.read(needed), strict=True):
            plane -= profile[below] + part * np.diff(profile)[below]
        return voxels

    def task_bytes(self, block: Shape) -> int:
        return self.source.task_bytes(block) + 48 * block[1] * block[2]
