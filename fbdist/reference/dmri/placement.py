"""Where the job and the files put the scan in the MRI."""

from fbdist.formats.mri import MriImage
from fbdist.geometry.transform import corners
from fbdist.job.dmri import Dmri
from fbdist.reference.registration.placement import Placement, check_registrable, lack_of_overlap
from fbdist.reference.registration.space import Space
from fbdist.stages.draft import Draft


def plan_placement(draft: Draft, job: Dmri, space: Space, image: MriImage) -> Placement:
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
        check_registrable(draft, space, placement)
    is_free = job.method != "none" and job.start == "search" and not given
    if placement.is_linear and (problem := lack_of_overlap(placement.transform(), space, scan)):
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
    heights = placement.transform().to_scan(corners(placement.reference))[:, 2]
    return bool(heights.min() < placement.scan.origin_um[0] < heights.max())
