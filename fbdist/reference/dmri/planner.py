"""The stages of diffusion MRI."""

from fbdist.job.dmri import Dmri
from fbdist.reference.dmri.agreement import JudgeModels
from fbdist.reference.dmri.compare import Compare
from fbdist.reference.dmri.models import plan_models
from fbdist.reference.dmri.register import plan_registration
from fbdist.reference.dmri.summary import Summarise
from fbdist.reference.dmri.tracks import plan_carried_tracks, plan_mri_tracks
from fbdist.reference.registration.carry_fods import plan_carry_fods
from fbdist.reference.registration.carry_maps import plan_carry_maps, plan_carry_regions
from fbdist.reference.registration.space import Space
from fbdist.stages.draft import Draft
from fbdist.stages.export.files import ExportImage, Tractograms
from fbdist.stages.fod import Fods
from fbdist.stages.orientation.directions import Directions
from fbdist.storage.streamlines import StreamlineStore


def plan_dmri(
    draft: Draft, job: Dmri, directions: Directions, fods: Fods | None, streamlines: StreamlineStore | None
) -> Tractograms:
    scan_maps, models = dict(draft.maps), plan_models(draft, job)
    mri = models.image.grid
    draft.facts |= {"dmri_shape_vox": mri.shape, "dmri_voxel_um": mri.voxel_um}
    space = Space.of(draft, "dmri", "mri", "MRI", mri)
    registration = plan_registration(draft, job, space, models)
    carried = plan_carry_fods(draft, space, job.carry, directions, fods.fod if fods else None)
    ours = [plan_carried_tracks(draft, space, streamlines)] if streamlines else []
    theirs = [plan_mri_tracks(draft, job.tracking, model) for model in models.fibres] if job.tracking else []
    maps = plan_carry_maps(draft, space, job.maps, scan_maps)
    regions = plan_carry_regions(draft, space)
    comparisons = [draft.add(Compare(draft, carried, model, job.min_density)) for model in models.fibres]
    fa = {"scan_fa": maps.get("fa"), "mri_fa": models.fa, "micro_fa": models.micro_fa}
    for n, compare in enumerate(comparisons):
        densities = [ours[0].layer, theirs[n].layer, carried.coverage] if ours and theirs else []
        draft.add(Summarise(draft, compare, regions, fa, densities))
    if comparisons:
        draft.add(JudgeModels(draft, comparisons, models.fa, job.fa_thresholds))
    for compare in comparisons:
        del draft.maps[compare.pairs.name]
    for name, layer in list(draft.maps.items()):
        is_ours = name not in scan_maps and (layer.grid == mri or layer is registration.scan)
        if layer in (models.fa, carried.fod) or (is_ours and "nifti" in draft.job.exports):
            draft.add(ExportImage(layer, draft.folder / f"exports/{name}.nii.gz"))
    return {each.store: [] for each in ours + theirs}
