"""Registering a scan to a reference: a volume in 3D, or a section within its plane."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Transform, Warp, applied, centres, corners, sampled
from fbdist.methods.alignment.information import Agreement, agreement
from fbdist.methods.alignment.picture import Doubles, WorkingImage
from fbdist.methods.alignment.plane import is_slab

#: The methods that go on from an affine fit.
WARPS = ("deformable", "syn")
#: The most voxels that they work on. A finer reference is averaged down to this.
WARP_VOXELS = 500_000


class Image(NamedTuple):
    #: (z, y, x)
    values: NDArray[Any]
    grid: Grid


def flattened(scan: Image) -> Image:
    """A thin slab as the one section in its middle."""
    return Image(scan.values.mean(0, keepdims=True), scan.grid.coarsened((scan.grid.shape[0], 1, 1)))


class Registration(NamedTuple):
    transform: Transform
    mirror_ratio: float | None = None


def register(
    reference: Image, scan: Image, start: Doubles, method: str, search: bool, mirror: bool | None
) -> Registration:
    """`method` is "rigid", "affine" or in `WARPS`. `start` leads from the reference's frame to the scan's."""
    from fbdist.methods.alignment.linear import register_linear
    from fbdist.methods.alignment.spline import register_spline
    from fbdist.methods.alignment.syn import register_syn

    is_section = scan.grid.shape[0] == 1
    fixed = in_plane(reference, Transform(start), scan.grid) if is_section else WorkingImage.of(*reference)
    fixed, moving = fixed.cropped(), WorkingImage.of(*scan, fixed.values.ndim).cropped()
    matrix, ratio = register_linear(
        fixed, moving, np.eye(3) if is_section else start, method == "rigid", search, mirror
    )
    whole = matrix
    if is_section:
        whole = np.eye(4)
        whole[np.ix_((0, 1, 3), (0, 1, 3))] = matrix
        whole = whole @ start
    if method not in WARPS:
        return Registration(Transform(whole), ratio)
    if fixed.values.size > WARP_VOXELS:
        fixed = fixed.blurred(fixed.side_for(WARP_VOXELS)).resampled(fixed.side_for(WARP_VOXELS))
    field = (register_syn if method == "syn" else register_spline)(fixed, moving, matrix).T
    if is_section:
        return Registration(Transform(whole, _through_the_plane(field, fixed, start, reference.grid)), ratio)
    lattice = Grid(
        three(field.shape[1:]), three(fixed.spacing[::-1].tolist()), three(fixed.origin[::-1].tolist())
    )
    return Registration(Transform(whole, Warp.of(lattice, np.ascontiguousarray(field))), ratio)


def _through_the_plane(field: NDArray[Any], plane: WorkingImage, start: Doubles, reference: Grid) -> Warp:
    """A displacement (2, y, x) within a section's plane as one of the reference, the same at every depth."""
    (dx, dy), (x, y) = plane.spacing.tolist(), plane.origin.tolist()
    flat = Grid(three((1, *field.shape[1:])), (1.0, dy, dx), (0.0, y, x))
    lattice = reference.coarsened(
        three([int(np.ceil((reference.box.size / WARP_VOXELS / 4) ** (1 / 3)))] * 3)
    )
    moves = (
        sampled(field[:, None], flat, applied(start, centres(lattice))) @ np.linalg.inv(start[:3, :3]).T[:2]
    )
    return Warp.of(lattice, np.moveaxis(moves, -1, 0).astype(np.float32, order="C"))


def in_plane(reference: Image, transform: Transform, section: Grid) -> WorkingImage:
    """The reference where the plane of a section cuts it, in the section's frame."""
    outline = applied(transform.matrix, corners(reference.grid))[:, :2]
    side = reference.grid.vox_um * abs(np.linalg.det(transform.matrix)) ** (1 / 3)
    columns, rows = np.maximum(1, np.rint(np.ptp(outline, axis=0) / side)).astype(int).tolist()
    x, y = (outline.min(0) + side / 2).tolist()
    grid = Grid((1, rows, columns), (side, side, side), (section.origin_um[0], y, x))
    return WorkingImage.of(WorkingImage.of(*reference).at(transform.to_reference(centres(grid))), grid, 2)


class Overlay(NamedTuple):
    """The two images on one lattice."""

    reference: WorkingImage
    scan: WorkingImage
    agreement: Agreement


def overlay(reference: Image, scan: Image, transform: Transform) -> Overlay:
    order = np.roll([0, 1, 2], -int(np.argmin(scan.grid.extent_um)) if scan.grid.shape[0] > 1 else 0)
    turned = Grid(
        *(
            three(np.take(sides, order).tolist())
            for sides in (scan.grid.shape, scan.grid.voxel_um, scan.grid.origin_um)
        )
    )
    if scan.grid.shape[0] > 1 and is_slab(turned, reference.grid):  # It may lie between the lattice's planes.
        scan = flattened(Image(scan.values.transpose(order), turned))
        transform = replace(transform, matrix=transform.matrix[[*(2 - order[::-1]), 3]])
    is_section = scan.grid.shape[0] == 1
    fixed = in_plane(reference, transform, scan.grid) if is_section else WorkingImage.of(*reference)
    if fixed.values.size > 4 * WARP_VOXELS:
        fixed = fixed.resampled(fixed.side_for(4 * WARP_VOXELS))
    moving = WorkingImage.of(*scan, fixed.values.ndim)
    targets = fixed.points() if is_section else transform.to_scan(fixed.points())
    return Overlay(fixed, replace(fixed, values=moving.at(targets)), agreement(fixed, moving, targets))
