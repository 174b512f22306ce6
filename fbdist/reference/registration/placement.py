"""Where the scan lies in the reference before any registration, and whether a registration can work."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fbdist.files.location import Location
from fbdist.formats.mri import is_nifti
from fbdist.formats.transforms import itk_corrections, read_transform
from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Transform, applied, centres, corners, stored_to_world
from fbdist.job.dmri import GivenTransform, Plane
from fbdist.methods.alignment.plane import LEAST_VOXELS, is_slab
from fbdist.reference.registration.space import Space
from fbdist.reference.registration.worlds import Matrix, or_identity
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


def lack_of_overlap(transform: Transform, space: Space, scan: Grid) -> str | None:
    """A sentence, if an axis of either volume separates the two."""
    reference, noun = space.grid, space.noun
    pairs = (reference, transform.to_reference(corners(scan))), (scan, transform.to_scan(corners(reference)))
    own = [corners(grid) for grid, _ in pairs]
    if not any(
        ((other.min(0) >= ours.max(0)) | (other.max(0) <= ours.min(0))).any()
        for ours, (_, other) in zip(own, pairs, strict=True)
    ):
        return None
    spans = [_spans(applied(stored_to_world(reference), points)) for points in (pairs[0][1], own[0])]
    return (
        f"the scan and the {noun} do not overlap: the scan lies at {spans[0]} mm, "
        f"and the {noun} at {spans[1]} mm."
    )


def _spans(points: Any) -> str:
    return ", ".join(
        f"{axis} {a:.4g} to {b:.4g}" for axis, a, b in zip("xyz", points.min(0), points.max(0), strict=True)
    )


def check_registrable(draft: Draft, space: Space, placement: Placement) -> None:
    if not placement.is_linear:
        raise draft.error(
            f"{space.key}.registration", "cannot start from a warp. Remove it, or give a matrix."
        )
    reference, scan, flat = placement.reference, placement.scan, is_slab(placement.scan, placement.reference)
    # A section needs only its own two axes, and the reference's two longer ones.
    extents = [*scan.extent_um[flat:], *sorted(reference.extent_um)[flat:]]
    counts = [*scan.shape[flat:], *sorted(reference.shape)[flat:]]
    if min(extents) < LEAST_VOXELS * max(reference.vox_um, scan.vox_um) or min(counts) < LEAST_VOXELS:
        sizes = [" × ".join(f"{um / 1000:.3g}" for um in grid.extent_um[::-1]) for grid in (scan, reference)]
        raise draft.error(
            f"{space.key}.registration",
            f"the scan ({sizes[0]} mm) and the {space.noun} ({sizes[1]} mm) overlap in under "
            f"{LEAST_VOXELS} voxels a side, too few to register. Check both voxel sizes, or give "
            f"{space.key}.transform.",
        )
