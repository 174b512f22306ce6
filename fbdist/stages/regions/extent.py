"""The box that holds a region, found while planning, so that work can be left out beyond it."""

import functools

import numpy as np

from fbdist.geometry.box import Box
from fbdist.geometry.extents import covering, hull, spanning
from fbdist.geometry.grid import Grid
from fbdist.stages.regions.files import FileRegion
from fbdist.stages.regions.shapes import BoxRegion, Combined, SphereRegion
from fbdist.stages.sources import Region


def extent_of(region: Region, grid: Grid) -> Box:
    """No voxel of the grid outside it is in the region. A `BoxRegion` fills it."""
    if isinstance(region, BoxRegion):
        axes = zip(grid.centres_um(grid.box), region.low_um, region.high_um, strict=True)
        return spanning((um >= low) & (um < high) for um, low, high in axes)
    if isinstance(region, SphereRegion):
        places = zip(grid.centres_um(grid.box), region.centre_um, strict=True)
        return spanning(np.abs(um - centre) <= region.radius_um * (1 + 1e-6) for um, centre in places)
    if isinstance(region, Combined):
        some = hull(extent_of(part, grid) for part in region.some) if region.some else grid.box
        return functools.reduce(Box.clipped, (extent_of(part, grid) for part in region.every), some)
    if isinstance(region, FileRegion):
        own = region.labels.volume.grid
        return covering(grid, own, region.filled or own.box, region.labels.extend)
    return grid.box
