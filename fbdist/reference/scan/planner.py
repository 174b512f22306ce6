"""The stages of another scan."""

import functools

import numpy as np

from fbdist.errors import InputError
from fbdist.formats.cropped import CroppedScan
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import corners, holds
from fbdist.job.reference import Reference
from fbdist.reference.registration.carrying import plan_carrying
from fbdist.reference.registration.coarse import cell_for, plan_coarse
from fbdist.reference.registration.export import ExportTransform
from fbdist.reference.registration.footprint import covering
from fbdist.reference.registration.space import Space, lack_of_overlap
from fbdist.reference.scan.difference import AngularDifference, DrawDifference, directions_of
from fbdist.reference.scan.register import KeepInPlace, RegisterScan, as_stated
from fbdist.stages.draft import Draft
from fbdist.stages.export.files import ExportImage, Tractograms
from fbdist.stages.ingest.copying import chunked_volume
from fbdist.stages.ingest.placing import placed_grid
from fbdist.stages.modality import Stacking
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.regions.planner import plan_region
from fbdist.stages.sources import PlacedScan
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import StreamlineStore

#: To be found, the scan must be this many voxels of the coarse reference across, and its least side half so.
_LEAST_ACROSS = 10


def plan_reference(
    draft: Draft,
    job: Reference,
    maps: dict[str, Layer],
    directions: Directions,
    streamlines: StreamlineStore | None,
) -> Tractograms:
    other, theirs = _open(draft, job), _result(draft, job)
    grid = other.grid if other else theirs and theirs.grid
    assert grid
    if other and theirs:
        _check_result_of(draft, other.grid, theirs.grid)
    if other and job.centre:
        other = _around_centre(draft, job, other)
        grid = other.grid
    grid = grid.coarsened(grid.whole_voxels(job.cell.um()) if job.cell else cell_for(grid, grid.vox_um))
    space = Space.of(draft, "reference", "reference", "reference", grid)
    if other and job.method != "none":
        _plan_registration(draft, job, space, other)
    else:
        if problem := lack_of_overlap(stated := as_stated(draft.grid, grid), space, draft.grid):
            raise draft.error("reference", f"{problem} Give its path, and a registration.")
        draft.add(KeepInPlace(space.transform, stated))
    if theirs:
        regions = {
            name: plan_region(draft, spec, f"regions.{name}") for name, spec in draft.job.regions.items()
        }
        cut = functools.partial(draft.tiling, flat=directions.flat)
        stage = draft.add(AngularDifference(draft.folder, directions, theirs, space, regions, cut))
        draft.add(DrawDifference(draft.folder, stage))
        if "nifti" in draft.job.exports:
            draft.add(ExportImage(stage.angles, draft.folder / f"exports/{stage.name}.nii.gz"))
    return plan_carrying(draft, space, job.maps, maps, directions, streamlines) if job.carry else {}


def _open(draft: Draft, job: Reference) -> PlacedScan | None:
    if job.path is None:
        return None
    scan = draft.modality.open(job.path, **job.selection)
    return PlacedScan(scan, placed_grid(draft, scan, job.voxel_size, "reference.voxel_size"))


def _result(draft: Draft, job: Reference) -> Layer | None:
    try:
        return directions_of(job.result) if job.result else None
    except InputError as error:
        raise draft.error("reference.result", str(error)) from None


def _check_result_of(draft: Draft, scan: Grid, result: Grid) -> None:
    ends = result.points_um([[0, 0, 0], np.maximum(np.array(result.shape[::-1]) - 2, 0)])
    if not (np.allclose(scan.rotation, result.rotation, atol=1e-3) and holds(scan, ends).all()):
        message = "reaches beyond reference.path. Give the result of that scan, and the same voxel size."
        raise draft.error("reference.result", message)


def _around_centre(draft: Draft, job: Reference, other: PlacedScan) -> PlacedScan:
    assert job.centre
    middle = other.grid.points_um(job.centre.index(other.grid)[::-1])
    if not holds(other.grid, middle):
        raise draft.error("reference.centre", "lies outside the reference. Check its unit.")
    reach = np.linalg.norm(np.ptp(corners(draft.grid), axis=0)) / 2 + max(draft.grid.extent_um) / 2
    box = covering(other.grid, np.array([middle - reach, middle + reach]), 1)
    return PlacedScan(CroppedScan(other.scan, box), other.grid.cropped(box))


def _plan_registration(draft: Draft, job: Reference, space: Space, other: PlacedScan) -> None:
    flat = draft.grid.shape[0] == 1
    if flat != (other.grid.shape[0] == 1) or (not flat and draft.stacking is Stacking.INDEPENDENT):
        message = "and the scan must be two volumes or two single sections. Place a section with dmri.plane."
        raise draft.error("reference.path", message)
    side_um = other.grid.coarsened(cell_for(other.grid, draft.grid.vox_um)).vox_um
    extents = np.array(draft.grid.extent_um[flat:]) / side_um
    if extents.prod() < _LEAST_ACROSS ** len(extents) or extents.min() < _LEAST_ACROSS / 2:
        remedy = "Check both voxel sizes" + (
            "." if job.centre else ", or say where it lies with reference.centre."
        )
        spans = " × ".join(f"{n:.2g}" for n in extents)
        raise draft.error("reference", f"the scan spans only {spans} voxels of its coarse copy. {remedy}")
    whole = chunked_volume(draft, "work/reference", other.scan, other.grid)
    coarse = plan_coarse(draft, "reference_coarse", "reference/reference_coarse", whole, draft.grid.vox_um)
    scan = plan_coarse(
        draft, "reference_scan", "reference/reference_scan", draft.background, whole.grid.vox_um
    )
    draft.add(RegisterScan(draft, job, space, scan, coarse, whole))
    draft.add(ExportTransform(draft, space, job.method == "deformable"))
