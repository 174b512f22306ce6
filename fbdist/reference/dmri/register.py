"""Registering the scan to the MRI."""

from fbdist.job.dmri import Dmri
from fbdist.reference.dmri.models import Models
from fbdist.reference.dmri.placement import plan_placement
from fbdist.reference.registration.coarse import plan_coarse
from fbdist.reference.registration.export import ExportTransform
from fbdist.reference.registration.register import CheckRegistration, Register
from fbdist.reference.registration.space import Space
from fbdist.stages.draft import Draft


def plan_registration(draft: Draft, job: Dmri, space: Space, models: Models) -> Register:
    placement = plan_placement(draft, job, space, models.image)
    fixed = models.fa if job.contrast == "fa" else models.b0 or models.fibres[0].fibre
    if fixed is None:
        raise draft.error("dmri.contrast", "there is no FA without gradients or tensors. Add dmri.fa.")
    coarse = plan_coarse(draft, "dmri_coarse", "dmri/scan_coarse", draft.background, space.grid.vox_um / 2)
    search = job.start == "search" and job.transform is None
    stage = draft.add(Register(space, placement, fixed, coarse, job.method, search, job.mirror))
    draft.add(CheckRegistration(draft, stage))
    draft.add(ExportTransform(draft, space, stage.warps, models.image.location))
    return stage
