"""Where the job and the files put the scan in the MRI."""

from fbdist.formats.mri import MriImage
from fbdist.geometry.transform import corners
from fbdist.job.dmri import Dmri
from fbdist.methods.alignment.plane import LEAST_VOXELS, is_slab
from fbdist.reference.registration.placement import Placement, check_registrable, lack_of_overlap
from fbdist.reference.registration.space import Space
from fbdist.reference.registration.worlds import Matrix, into_file, into_itk, into_itk_scan, into_scan_file
from fbdist.stages.draft import Draft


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
        check_registrable(draft, space, placement)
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
