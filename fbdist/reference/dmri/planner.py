"""The stages of diffusion MRI. Only a job with a `dmri` section pays for importing them."""

from fbdist.engine.plan import Plan
from fbdist.stages.orientation.directions import Directions

#: Exported whether or not the job lists `nifti`.
_ALWAYS = ("dmri_fa", "fod_in_mri")


def plan_dmri(plan: Plan, directions: Directions) -> None:
    job = plan.job.dmri
    if job is None:
        return
    from fbdist.reference.dmri.carry_fods import plan_carry_fods
    from fbdist.reference.dmri.carry_maps import plan_carry_maps, plan_carry_regions
    from fbdist.reference.dmri.compare import Compare
    from fbdist.reference.dmri.models import plan_models
    from fbdist.reference.dmri.register import plan_registration
    from fbdist.reference.dmri.summary import Summarise
    from fbdist.reference.dmri.tracks import plan_tracks
    from fbdist.stages.export.files import ExportImage
    from fbdist.stages.tracking.planner import in_plane

    scan_layers = dict(plan.layers)
    image = plan_models(plan, job)
    mri = image.grid
    plan.facts |= {"dmri_shape_vox": mri.shape, "dmri_voxel_um": mri.voxel_um}
    transform = plan_registration(plan, job, image)
    plan_carry_fods(plan, job, mri, transform, directions)
    plan_carry_maps(plan, job, mri, transform, scan_layers)
    regions = plan_carry_regions(plan, mri, transform)
    plan_tracks(plan, job.tracking, mri, transform)
    if "dmri_fod" in plan.layers:
        plan.add(
            Summarise(plan, plan.add(Compare(plan, transform, job.min_density, in_plane(plan))), regions)
        )
    for name, layer in list(plan.layers.items()):
        is_ours = name not in scan_layers and (layer.grid == mri or name == "scan_coarse")
        if name in _ALWAYS or (is_ours and "nifti" in plan.job.exports):
            plan.add(ExportImage(layer, plan.folder / f"exports/{name}.nii.gz"))
