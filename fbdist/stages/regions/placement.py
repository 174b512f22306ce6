"""Where a mask or a file of labels lies on the scan."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fbdist.errors import InputError
from fbdist.formats.scan import Scan
from fbdist.geometry.box import ceil_div, three
from fbdist.geometry.grid import Grid


class FilePlace(NamedTuple):
    grid: Grid
    #: Whether it is the scan's extent exactly.
    covers: bool
    warnings: tuple[str, ...] = ()


def place(scan: Scan, stated: Grid | None, analysed: Grid, whole: Grid, is_told: bool = False) -> FilePlace:
    """`stated` is the file's own grid, with the job's voxel size if it `is_told`. `whole` is the scan before
    any cropping and downsampling.
    """
    alike = next((grid for grid in (whole, analysed) if grid.shape == scan.shape), None)
    # Tools save a mask with a default voxel size or at the origin; that does not move it off the scan.
    if alike and not is_told and not (stated and scan.anchored and _is_turned(stated, alike)):
        return FilePlace(alike, True)
    if stated is None:
        factor = three(max(1, round(n / m)) for n, m in zip(whole.shape, scan.shape, strict=True))
        is_reduced = all(
            m in (n // f, ceil_div(n, f)) for n, m, f in zip(whole.shape, scan.shape, factor, strict=True)
        )
        if not is_reduced or factor[1] != factor[2] or factor[0] not in (1, factor[1]) or max(factor) == 1:
            raise InputError(
                f"{scan.location} has shape {scan.shape} and no voxel size, and the scan {whole.shape}. "
                "Give it the scan's shape, or add voxel_size beside its path.",
            )
        warning = f"{scan.location} has no voxel size; it is taken as the scan reduced by {factor}."
        return FilePlace(replace(whole.coarsened(factor), shape=scan.shape), True, (warning,))
    grid = stated
    if not scan.anchored:  # It shares the scan's first corner.
        axes = zip(whole.origin_um, whole.voxel_um, grid.voxel_um, strict=True)
        grid = replace(
            grid, origin_um=three(o + (own - d) / 2 for o, d, own in axes), rotation=whole.rotation
        )
    if scan.shape[0] == 1 == whole.shape[0]:  # Two single images share their plane, whatever z they state.
        grid = replace(grid, origin_um=(whole.origin_um[0], *grid.origin_um[1:]))
    if not _overlaps(grid, whole):
        raise InputError(f"{scan.location} lies wholly outside the scan. Check its voxel size and origin.")
    return FilePlace(grid, False)


def _is_turned(stated: Grid, alike: Grid) -> bool:
    """Whether it has the scan's voxels and place, along axes that run another way."""
    same_voxels = np.allclose(sorted(stated.voxel_um), sorted(alike.voxel_um), rtol=1e-3, atol=0)
    middles = [grid.affine_mm @ [*((n - 1) / 2 for n in grid.shape[::-1]), 1] for grid in (stated, alike)]
    same_place = np.allclose(middles[0], middles[1], rtol=0, atol=max(alike.voxel_um) / 1000)
    return same_voxels and same_place and not np.allclose(stated.rotation, alike.rotation, atol=1e-3)


def _overlaps(grid: Grid, whole: Grid) -> bool:
    corners = np.array(np.meshgrid(*([-0.5, n - 0.5] for n in grid.shape[::-1]), [1.0])).reshape(4, -1)
    index = (np.linalg.inv(whole.affine_mm) @ grid.affine_mm @ corners)[:3]
    return bool(((index.max(axis=1) > -0.5) & (index.min(axis=1) < np.array(whole.shape[::-1]) - 0.5)).all())
