"""From a job to its plan: the planners, in the order that their stages run."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from fbdist.engine.plan import Plan
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.job.load import LoadedJob
from fbdist.modalities.table import modality_named
from fbdist.stages.analysis.planner import plan_analysis
from fbdist.stages.draft import Draft
from fbdist.stages.export.files import plan_exports
from fbdist.stages.focus import set_focus
from fbdist.stages.fod import Fods, plan_fod
from fbdist.stages.modality import Modality, lazily
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.orientation.masking import mask_file, plan_mask
from fbdist.stages.orientation.method import MaskedMethod
from fbdist.stages.orientation.sparse import at_each_voxel, masked
from fbdist.stages.orientation.stage import plan_orientation
from fbdist.stages.pyramids import plan_pyramids
from fbdist.stages.regions.planner import plan_region
from fbdist.stages.regions.presence import plan_region_checks
from fbdist.stages.sources import Region
from fbdist.stages.tracking.planner import plan_tracking, usual_choice
from fbdist.stages.tracking.stage import Track
from fbdist.stages.tracking.target import Thin
from fbdist.storage.folder import ResultFolder
from fbdist.storage.volume import Volume


@dataclass(frozen=True)
class JobPlan(Plan):
    """With what the report, the viewer, previews and forecasts need to know of the science."""

    modality: Modality[Any, Any]
    grid: Grid
    #: Of the scan before it was cropped or downsampled.
    whole_grid: Grid
    volume: Volume | None
    #: The scan is not to be read far outside it.
    readable: Region | None
    #: See `Draft.extent` and `Draft.window`.
    extent: Box | None
    window: Box | None
    regions: Mapping[str, Region]
    source: MaskedMethod
    directions: Directions
    fods: Fods | None
    tracking: Track | Thin | None

    @property
    def in_plane(self) -> bool:
        return self.modality.in_plane(self.job, self.grid)


def begin(loaded: LoadedJob, folder: ResultFolder | None = None) -> Draft:
    job = loaded.job
    draft = Draft(
        job, loaded.document, folder or ResultFolder(job.output), modality_named(job.orientation.method)
    )
    draft.plan_anatomy = lazily("fbdist.reference.atlas.planner", "plan_anatomy") if job.atlas else None
    return draft


def make_plan(loaded: LoadedJob, folder: ResultFolder | None = None) -> JobPlan:
    """Open the inputs and budget the memory. Reads no voxels and writes nothing."""
    job, draft, tracking = loaded.job, begin(loaded, folder), None
    if job.input.psf and not job.orientation.takes_psf:
        raise draft.error(
            "input.psf", f"is for the structure tensor, not {job.orientation.method}. Remove it."
        )
    draft.warnings += job.input.idle_keys()
    method = draft.modality.plan_method(draft, job.orientation)
    source = masked(method, plan_mask(draft, method.maps))
    directions = plan_orientation(draft, source)
    per_voxel = at_each_voxel(directions)
    fods = plan_fod(draft, per_voxel)
    plan_region_checks(draft)
    own_tracker = draft.modality.plan_products(draft, method, directions)
    if job.tracking:
        choice = own_tracker or usual_choice(draft, job.tracking, directions, fods)
        tracking = plan_tracking(draft, job.tracking, choice)
    streamlines = tracking.store if tracking else None
    tractograms = plan_analysis(draft, per_voxel, fods, streamlines)
    maps = dict(draft.maps)
    if job.dmri:
        from fbdist.reference.dmri.planner import plan_dmri

        tractograms |= plan_dmri(draft, job.dmri, per_voxel, fods, streamlines)
    if job.atlas:
        from fbdist.reference.atlas.planner import plan_atlas

        tractograms |= plan_atlas(draft, job.atlas, maps, per_voxel, streamlines)
    if job.reference:
        from fbdist.reference.scan.planner import plan_reference

        tractograms |= plan_reference(draft, job.reference, maps, per_voxel, streamlines)
    plan_pyramids(draft)
    plan_exports(draft, tractograms)
    set_focus(draft, source)
    return JobPlan(
        job=job,
        document=draft.document,
        folder=draft.folder,
        stages=draft.stages,
        facts=MappingProxyType(draft.facts),
        warnings=tuple(draft.warnings),
        replan=lambda folder: make_plan(loaded, folder),
        unstored=MappingProxyType(draft.unstored),
        doubts=lambda: draft.modality.doubts(job, method, directions, streamlines),
        modality=draft.modality,
        grid=draft.grid,
        whole_grid=draft.whole_grid or draft.grid,
        volume=draft.volume,
        readable=mask_file(draft),
        extent=draft.extent,
        window=draft.window,
        regions={name: plan_region(draft, spec, f"regions.{name}") for name, spec in job.regions.items()},
        source=source,
        directions=directions,
        fods=fods,
        tracking=tracking,
    )
