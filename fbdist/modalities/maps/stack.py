"""Where a stack of maps lies, from the job and from what its files state."""

from dataclasses import replace

import numpy as np

from fbdist.geometry.grid import Grid
from fbdist.modalities.maps.series import MapSeries
from fbdist.stages.draft import Draft

#: The cosine of the most that a stack may lean.
_UPRIGHT = 0.94


def stack_grid(draft: Draft, series: MapSeries, trusts_files: bool = True, is_volume: bool = False) -> Grid:
    scan, given, (depth, rows, columns) = series.scans[0], draft.job.input.voxel_size, series.shape
    if min(rows, columns) == 1 < scan.shape[0] and trusts_files and not is_volume:
        remedy = f"If it is one section, give it `axes: {'yzx' if rows == 1 else 'yxz'}`."
        raise draft.error(
            "input", f"{series.name} is read as {depth} sections of {rows} × {columns} pixels. {remedy}"
        )
    stated = scan.stated if trusts_files else None
    stack = _of_all_files(draft, series) if stated and len(series.scans) > 1 else None
    if stated and not is_volume and scan.selection.axes is None:
        _check_plane(draft, series, stated)
    if given is not None:
        if given.z is None and depth > 1 and stack is None:
            raise draft.error("input.voxel_size", "has no z. Add the distance between sections.")
        sides = (stack.voxel_um[0], *given.um[1:]) if stack and given.z is None else given.um
        return replace(stack or stated or Grid((1, 1, 1), (1, 1, 1)), shape=series.shape, voxel_um=sides)
    if stated is None or (depth > 1 and scan.shape[0] == 1 and stack is None):
        example = "{z: 150 um, y: 10 um, x: 10 um}"
        raise draft.error(
            "input.voxel_size", f"is missing, and {scan.location} does not give it. Add {example}."
        )
    return replace(stack or stated, shape=series.shape)


def _check_plane(draft: Draft, series: MapSeries, stated: Grid) -> None:
    thickest = int(np.argmax(stated.voxel_um))
    if thickest and stated.shape[0] > 1 and stated.voxel_um[thickest] > 2 * stated.voxel_um[0]:
        draft.warnings.append(
            f"{series.name}: its sections are taken to lie across z, but its voxels are thickest along "
            f"{'zyx'[thickest]}. If it was cut that way, give it `axes: {('', 'yzx', 'yxz')[thickest]}`."
        )


def _of_all_files(draft: Draft, series: MapSeries) -> Grid | None:
    """The even stack from the first file to the last, if each is one section and states its own place."""
    grids = [scan.stated for scan in series.scans if scan.stated and scan.anchored and scan.shape[0] == 1]
    if len(grids) < len(series.scans):
        return None
    affines, numbers = np.array([grid.affine_mm for grid in grids]), np.array(series.starts[: len(grids)])
    affine, step = affines[0].copy(), (affines[-1, :3, 3] - affines[0, :3, 3]) / (numbers[-1] - numbers[0])
    normal = np.cross(affine[:3, 0], affine[:3, 1])
    across = normal * (step @ normal) / (normal @ normal)
    if np.linalg.norm(across) < 1e-5 * grids[0].vox_um:
        return None
    affine[:3, 2] = step if np.linalg.norm(across) > _UPRIGHT * np.linalg.norm(step) else across
    _, rows, columns = series.shape
    corners = np.array([[0, columns, 0, columns], [0, 0, rows, rows], [0, 0, 0, 0], [1, 1, 1, 1]])
    off = np.abs(
        np.linalg.inv(affine) @ affines @ corners - corners - numbers[:, None, None] * np.eye(4)[:, 2:3]
    )
    within, between = off[:, :2].max((1, 2)), off[:, 2].max(1)
    worst = int(np.argmax(np.maximum(within, 2 * between)))
    if max(within[worst], 2 * between[worst]) > 1:
        draft.warnings.append(
            f"The sections are stacked evenly from the first file to the last, which puts "
            f"{series.scans[worst].location.name} up to {within[worst]:.1f} pixels and {between[worst]:.1f} "
            "sections from where its header says. Resample them to one grid, or run each by itself."
        )
    return Grid.from_affine_mm(series.shape, affine)
