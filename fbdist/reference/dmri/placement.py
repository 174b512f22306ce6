"""Where the scan lies in the MRI before any registration, and whether a registration can work."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbdist.files.location import Location
from fbdist.formats.mri import MriImage, is_nifti
from fbdist.formats.transforms import read_transform
from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Transform, applied, centres, corners, stored_to_world
from fbdist.job.dmri import Dmri, GivenTransform, Plane
from fbdist.stages.draft import Draft

#: To be registered, each image must span this many voxels of the coarser.
_LEAST_VOXELS = 4
#: The most points of a lattice that stands for an inverted warp.
_LATTICE_POINTS = 10**6


@dataclass(frozen=True)
class Placement:
    mri: Grid
    scan: Grid
    given: GivenTransform | None
    plane: Plane | None
    #: The grid that the other tool saw the scan on.
    seen: Grid
    #: Whether the MRI's header says where it lies.
    is_placed: bool = True

    @property
    def reads(self) -> list[Location]:
        return self.given.path if self.given else []

    @property
    def settings(self) -> Any:
        given = self.given and [self.given.format, self.given.moving, self.seen.to_json()]
        return [given, self.plane and self.plane.model_dump(), self.scan.to_json(), self.is_placed]

    @property
    def is_linear(self) -> bool:
        return not any(map(is_nifti, self.reads))

    def transform(self) -> Transform:
        if self.plane:
            return self._in_slice(self.plane)
        from_world = np.linalg.inv(stored_to_world(self.scan))
        if self.given is None and not self.is_placed:
            # Read as a scan with such a header is, or two of them would be each other's mirror image.
            unturned = np.eye(4)
            unturned[:3] = np.c_[np.eye(3), -self.mri.points_um([0, 0, 0])] / 1000
            return Transform(from_world @ unturned)
        if self.given is None:
            return Transform(from_world @ stored_to_world(self.mri))
        from_seen = from_world @ stored_to_world(self.seen)
        if self.given.moving == "scan":
            found = read_transform(self.given.path, self.given.format, self.mri, self.seen)
            return Transform(from_seen @ found.matrix, found.warp)
        reverse = read_transform(self.given.path, self.given.format, self.seen, self.mri)
        if reverse.warp is None:
            return Transform(from_seen @ np.linalg.inv(reverse.matrix))
        lattice = self.mri.coarsened(
            three([int(np.ceil((self.mri.box.size / _LATTICE_POINTS) ** (1 / 3)))] * 3)
        )
        return Transform.through(lattice, applied(from_seen, reverse.to_mri(centres(lattice))))

    def _in_slice(self, plane: Plane) -> Transform:
        """The section's x and y run along the MRI's other two axes, and their middles meet."""
        axis = "xyz".index(plane.axis)
        index = (np.array(self.mri.shape[::-1]) - 1) / 2
        index[axis] = plane.slice
        matrix = np.eye(4)
        matrix[:2, :3] = np.delete(np.eye(3), axis, 0)
        matrix[2, :3] = np.cross(*matrix[:2, :3])
        matrix[:3, 3] = corners(self.scan).mean(0) - matrix[:3, :3] @ self.mri.points_um(index)
        return Transform(matrix)


def lack_of_overlap(transform: Transform, mri: Grid, scan: Grid) -> str | None:
    """A sentence, if an axis of either volume separates the two."""
    pairs = (mri, transform.to_mri(corners(scan))), (scan, transform.to_scan(corners(mri)))
    own = [corners(grid) for grid, _ in pairs]
    if not any(
        ((other.min(0) >= ours.max(0)) | (other.max(0) <= ours.min(0))).any()
        for ours, (_, other) in zip(own, pairs, strict=True)
    ):
        return None
    spans = [_spans(applied(stored_to_world(mri), points)) for points in (pairs[0][1], own[0])]
    return (
        f"the scan and the MRI do not overlap: the scan lies at {spans[0]} mm, and the MRI at {spans[1]} mm."
    )


def _spans(points: Any) -> str:
    return ", ".join(
        f"{axis} {a:.4g} to {b:.4g}" for axis, a, b in zip("xyz", points.min(0), points.max(0), strict=True)
    )


def plan_placement(draft: Draft, job: Dmri, image: MriImage) -> Placement:
    mri, scan, given = image.grid, draft.grid, job.transform
    seen = MriImage(given.image).grid if given and given.image else scan
    placement = Placement(mri, scan, given, job.plane, seen, image.is_placed)
    if not image.is_placed and not given:
        draft.warnings.append(f"{image.location} states no orientation; its axes are taken as x, y and z.")
    if job.plane and scan.shape[0] > 1:
        raise draft.error(
            "dmri.plane", f"is for a 2D section, and the scan has {scan.shape[0]} slices. Remove it."
        )
    if job.plane and job.plane.slice > (last := mri.shape["zyx".index(job.plane.axis)] - 1):
        raise draft.error("dmri.plane.slice", f"is past the MRI's last slice along {job.plane.axis}, {last}.")
    if job.method != "none":
        _check_registrable(draft, placement)
    is_free = job.method != "none" and job.start == "search" and not given
    if placement.is_linear and (problem := lack_of_overlap(placement.transform(), mri, scan)):
        if given:
            raise draft.error(
                "dmri.transform", f"with it, {problem} Check its format and which image was moving."
            )
        if scan.shape[0] == 1 and not _plane_cuts(placement):
            raise draft.error("dmri", f"{problem} Add dmri.plane or dmri.transform to place the section.")
        if not is_free:
            key = "dmri.registration" if job.method == "none" else "dmri.start"
            raise draft.error(key, f"{problem} Register with a search for the start, or give dmri.transform.")
    return placement


def _plane_cuts(placement: Placement) -> bool:
    heights = placement.transform().to_scan(corners(placement.mri))[:, 2]
    return bool(heights.min() < placement.scan.origin_um[0] < heights.max())


def _check_registrable(draft: Draft, placement: Placement) -> None:
    if not placement.is_linear:
        raise draft.error("dmri.registration", "cannot start from a warp. Remove it, or give a matrix.")
    mri, scan, flat = placement.mri, placement.scan, placement.scan.shape[0] == 1
    # A section needs only its own two axes, and the MRI's two longer ones.
    extents = [*scan.extent_um[flat:], *sorted(mri.extent_um)[flat:]]
    counts = [*scan.shape[flat:], *sorted(mri.shape)[flat:]]
    if min(extents) < _LEAST_VOXELS * max(mri.vox_um, scan.vox_um) or min(counts) < _LEAST_VOXELS:
        sizes = [" × ".join(f"{um / 1000:.3g}" for um in grid.extent_um[::-1]) for grid in (scan, mri)]
        raise draft.error(
            "dmri.registration",
            f"the scan ({sizes[0]} mm) and the MRI ({sizes[1]} mm) overlap in under {_LEAST_VOXELS} voxels a "
            "side, too few to register. Check both voxel sizes, or give dmri.transform.",
        )
