"""Choosing streamlines by a volume that the job did not know."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.readers import open_scan
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.geometry.transform import applied
from fbdist.stages.analysis.selection import Selection
from fbdist.stages.regions.files import FileRegion, Labels
from fbdist.stages.regions.lookup import Sampler
from fbdist.stages.regions.placement import place
from fbdist.stages.sources import PlacedScan, Region

_SLAB_VOXELS = 2**24


def through_mask(selection: Selection, location: Location, label: int | None) -> Selection:
    """The volume is read once to find the box around the region, which the spatial index then answers."""
    scan, stored = open_scan(location, of_labels=True), selection.store.grid
    if scan.shape != stored.shape and not (scan.stated and scan.anchored):  # the result may be of a crop
        raise InputError(
            f"{location}: has shape {scan.shape}, not the result's {stored.shape}, and states no place "
            "in the world. Name it under regions in the job, run that again, and choose by the name."
        )
    grid, covers, _ = place(scan, scan.stated, stored, stored)
    region = FileRegion(Labels(PlacedScan(scan, grid), covers), None if label is None else [label])
    return _through(selection, region, grid, scan.chunked, str(location), label)


def through_array(selection: Selection, values: NDArray[Any], label: int | None) -> Selection:
    grid = selection.store.grid
    if values.dtype.kind not in "biuf" or grid.shape not in (values.shape, (1, *values.shape)):
        found = f"is {values.dtype} of shape {values.shape}"
        raise InputError(
            f"mask: {found}. Give a path, or booleans or numbers in the scan's shape, {grid.shape}. To "
            "choose by a coarser map, index the streamlines with what along(map) gives."
        )
    inside = (np.nan_to_num(values) != 0 if label is None else values == label).reshape(grid.shape)
    return _through(selection, _Voxels(inside), grid, True, "mask", label)


@dataclass(frozen=True)
class _Voxels:
    inside: NDArray[np.bool_]
    reads = settings = ()

    def on(self, grid: Grid, box: Box) -> NDArray[np.bool_]:
        return self.inside[box.slices]


def _through(
    selection: Selection, region: Region, grid: Grid, chunked: bool, name: str, label: int | None
) -> Selection:
    stored, (_, rows, columns) = selection.store.grid, grid.shape
    slab = max(1, _SLAB_VOXELS // (rows * columns)), max(1, _SLAB_VOXELS // columns), columns
    occupied = [np.zeros(n, bool) for n in grid.shape]
    for box in Tiling(grid.shape, (256, 256, 256) if chunked else slab):
        found = region.on(grid, box)
        for seen, part, others in zip(occupied, box.slices, ((1, 2), (0, 2), (0, 1)), strict=True):
            seen[part] |= found.any(others)
    if not occupied[0].any():
        lack = "is empty: all its voxels are 0" if label is None else f"has no label {label}"
        hint = " A structure with parts has none of its own: give it as a region." * (label is not None)
        raise InputError(f"{name}: {lack}. Give a region that holds voxels.{hint}")
    ends = (np.flatnonzero(seen)[[0, -1]] + [-1, 1] for seen in occupied[::-1])
    to_stored = np.linalg.inv(stored.affine_mm) @ grid.affine_mm
    corners = stored.points_um(applied(to_stored, np.array(list(itertools.product(*ends)))))
    slack = np.array(stored.voxel_um[::-1])
    return selection.within(
        corners.min(0) - slack, corners.max(0) + slack, Sampler.of_region(region, stored).touched
    )
