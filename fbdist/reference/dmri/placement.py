"""Where the job and the files put the scan in the MRI, and whether a registration can start from there."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbdist.files.location import Location
from fbdist.formats.mri import MriImage, is_nifti
from fbdist.formats.transforms import itk_corrections, read_transform
from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Transform, applied, centres, corners, stored_to_world
from fbdist.job.dmri import Dmri, GivenTransform, Plane
from fbdist.methods.alignment.plane import LEAST_VOXELS, is_slab
from fbdist.reference.registration.space import Space, lack_of_overlap
from fbdist.reference.registration.worlds import (
    Matrix,
    into_file,
    into_itk,
    into_itk_scan,
    into_scan_file,
    or_identity,
)
from fbdist.stages.draft import Draft

#: The most points of a lattice that stands for an inverted warp.
_LATTICE_POINTS = 10**6


@dataclass(frozen=True)
class Placement:
    reference: Grid
    scan: Grid
    given: GivenTransform | None
    plane: Plane | None
    #: The grid that the other tool saw the scan on.
    seen: Grid
    #: Whether the reference's header says where it lies.
    is_placed: bool = True
    #: For a given transform: from our world to that of the other tool, for the scan and the reference.
    into_files: tuple[Matrix | None, Matrix | None] = (None, None)

    @property
    def reads(self) -> list[Location]:
        return self.given.path if self.given else []

    @property
    def settings(self) -> Any:
        given: Any = self.given and [self.given.format, self.given.moving, self.seen.to_json()]
        if given and any(matrix is not None for matrix in self.into_files):
            given += [or_identity(matrix).round(9).tolist() for matrix in self.into_files]
        if given and self.given and self.given.format == "itk":
            given += itk_corrections(self.reads)
        return [given, self.plane and self.plane.model_dump(), self.scan.to_json(), self.is_placed]

    @property
    def is_searched(self) -> bool:
        return self.plane is not None and self.plane.slice is None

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
            unturned[:3] = np.c_[np.eye(3), -self.reference.points_um([0, 0, 0])] / 1000
            return Transform(from_world @ unturned)
        if self.given is None:
            return Transform(from_world @ stored_to_world(self.reference))
        scan_file, reference_file = map(or_identity, self.into_files)
        to_itk: tuple[Matrix, ...] = ()
        if self.given.format == "itk":  # Its warps lie in its world too, so the reader crosses over.
            to_itk, scan_file, reference_file = (reference_file, scan_file), np.eye(4), np.eye(4)
        from_seen = from_world @ np.linalg.inv(scan_file) @ stored_to_world(self.seen)
        own = stored_to_world(self.reference)
        as_seen = np.eye(4) if self.into_files[1] is None else np.linalg.inv(own) @ reference_file @ own
        if self.given.moving == "scan":
            found = read_transform(self.given.path, self.given.format, self.reference, self.seen, to_itk)
            return Transform(from_seen @ found.matrix @ (np.eye(4) if found.warp else as_seen), found.warp)
        reverse = read_transform(self.given.path, self.given.format, self.seen, self.reference, to_itk[::-1])
        if reverse.warp is None:
            return Transform(from_seen @ np.linalg.inv(reverse.matrix) @ as_seen)
        lattice = self.reference.coarsened(
            three([int(np.ceil((self.reference.box.size / _LATTICE_POINTS) ** (1 / 3)))] * 3)
        )
        return Transform.through(
            lattice, applied(from_seen, reverse.to_reference(applied(as_seen, centres(lattice))))
        )

    def _in_slice(self, plane: Plane) -> Transform:
        """The section's x and y run along the reference's other two axes, and their middles meet."""
        axis = "xyz".index(plane.axis or "z")
        index = (np.array(self.reference.shape[::-1]) - 1) / 2
        index[axis] = index[axis] if plane.slice is None else plane.slice
        matrix = np.eye(4)
        matrix[:2, :3] = np.delete(np.eye(3), axis, 0)
        matrix[2, :3] = np.cross(*matrix[:2, :3])
        matrix[:3, 3] = corners(self.scan).mean(0) - matrix[:3, :3] @ self.reference.points_um(index)
        return Transform(matrix)


def plan_placement(draft: Draft, job: Dmri, space: Space, image: MriImage) -> Placement:
    mri, scan, given = image.grid, draft.grid, job.transform
    seen = MriImage(given.image).grid if given and given.image else scan
    files: tuple[Matrix | None, Matrix | None] = None, None
    if given and given.format == "mrtrix":
        files = None if given.image else into_scan_file(draft), into_file(image.location, mri)
    if given and given.format == "itk":
        files = into_itk_scan(draft), into_itk(image)
    placement = Placement(mri, scan, given, job.plane, seen, image.is_placed, files)
    if not image.is_placed and not given:
        draft.warnings.append(f"{image.location} states no orientation; its axes are taken as x, y and z.")
    if job.plane and not is_slab(scan, mri):
        raise draft.error(
            "dmri.plane",
            f"is for a 2D section or thin slab, and the scan has {scan.shape[0]} slices. Remove it.",
        )
    last = mri.shape["zyx".index(job.plane.axis or "z")] - 1 if job.plane else 0
    if job.plane and (job.plane.slice or 0) > last:
        raise draft.error("dmri.plane.slice", f"is past the MRI's last slice along {job.plane.axis}, {last}.")
    if placement.is_searched and min(mri.shape) < LEAST_VOXELS:
        raise draft.error(
            "dmri.plane", f"cannot be searched for in {min(mri.shape)} slices. Give axis and slice."
        )
    if job.method != "none" or placement.is_searched:
        _check_registrable(draft, placement)
    is_free = job.method != "none" and job.start == "search" and not given
    if placement.is_linear and (problem := lack_of_overlap(placement.transform(), space, scan)):
        if given:
            raise draft.error(
                "dmri.transform", f"with it, {problem} Check its format and which image was moving."
            )
        if is_slab(scan, mri) and not _plane_cuts(placement):
            raise draft.error("dmri", f"{problem} Add dmri.plane, which may be `search`, or dmri.transform.")
        if not is_free:
            key = "dmri.registration" if job.method == "none" else "dmri.start"
            raise draft.error(key, f"{problem} Register with a search for the start, or give dmri.transform.")
    return placement


def _plane_cuts(placement: Placement) -> bool:
    heights = placement.transform().to_scan(corners(placement.reference))[:, 2]
    return bool(heights.min() < placement.scan.origin_um[0] < heights.max())


def _check_registrable(draft: Draft, placement: Placement) -> None:
    if not placement.is_linear:
        raise draft.error("dmri.registration", "cannot start from a warp. Remove it, or give a matrix.")
    reference, scan, flat = placement.reference, placement.scan, is_slab(placement.scan, placement.reference)
    # A section needs only its own two axes, and the reference's two longer ones.
    extents = [*scan.extent_um[flat:], *sorted(reference.extent_um)[flat:]]
    counts = [*scan.shape[flat:], *sorted(reference.shape)[flat:]]
    if min(extents) < LEAST_VOXELS * max(reference.vox_um, scan.vox_um) or min(counts) < LEAST_VOXELS:
        sizes = [" × ".join(f"{um / 1000:.3g}" for um in grid.extent_um[::-1]) for grid in (scan, reference)]
        raise draft.error(
            "dmri.registration",
            f"the scan ({sizes[0]} mm) and the MRI ({sizes[1]} mm) overlap in under "
            f"{LEAST_VOXELS} voxels a side, too few to register. Check both voxel sizes, or give "
            "dmri.transform.",
        )
