"""Choosing streamlines by a volume that the job did not know."""

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.readers import open_scan
from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.stages.analysis.selection import Selection
from fbdist.stages.regions.lookup import Sampler

_SLAB_VOXELS = 2**24


def through_mask(selection: Selection, location: Location, label: int | None) -> Selection:
    """The volume is read once to find the box around the region, which the spatial index then answers."""
    scan, stored = open_scan(location), selection.store.grid
    grid = _place(scan, stored)

    def inside(box: Box) -> NDArray[np.bool_]:
        return np.abs(scan.read(box)) > 0 if label is None else scan.read(box) == label

    _, rows, columns = grid.shape
    slab = max(1, _SLAB_VOXELS // (rows * columns)), max(1, _SLAB_VOXELS // columns), columns
    occupied = [np.zeros(n, bool) for n in grid.shape]
    for box in Tiling(grid.shape, (256, 256, 256) if scan.chunked else slab):
        found = inside(box)
        for seen, part, others in zip(occupied, box.slices, ((1, 2), (0, 2), (0, 1)), strict=True):
            seen[part] |= found.any(others)
    if not occupied[0].any():
        lack = "is empty: all its voxels are 0" if label is None else f"has no label {label}"
        raise InputError(f"{location}: {lack}. Give a region that holds voxels.")
    corners = np.array([np.flatnonzero(seen)[[0, -1]] for seen in occupied[::-1]]).T
    low, high = grid.points_um(corners + np.array([[-0.51], [0.51]]))
    return selection.within(low, high, Sampler(inside, grid, stored, zero_outside=True).touched)


def _place(scan: Scan, stored: Grid) -> Grid:
    if scan.shape == stored.shape:
        return stored
    if scan.stated and scan.anchored and np.allclose(scan.stated.rotation, stored.rotation, atol=1e-4):
        return scan.stated
    raise InputError(
        f"{scan.location}: has shape {scan.shape}, not the result's {stored.shape}, and states no place "
        "along the same axes. Name it under regions in the job, run that again, and choose by the name."
    )
