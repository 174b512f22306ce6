"""PS-OCT as a modality."""

from collections.abc import Iterator

from fbdist.geometry.grid import Grid
from fbdist.job.model import Job
from fbdist.job.psoct import Psoct
from fbdist.stages.modality import Modality, Stacking, lazily
from fbdist.words import listed


def _describe(job: Job, settings: Psoct, grid: Grid) -> Iterator[str]:
    if settings.align_sections:
        yield "Each section was aligned rigidly to those before it."
    tilts = [f"{view.tilt:g}°" for view in job.input.views or []]
    if len(tilts) == 1:
        yield "In-plane fibre directions were taken from one PS-OCT view (Liu et al. 2024)."
        return
    yield (
        "The 3D fibre axis of each pixel was fitted by least squares to the apparent birefringence and "
        f"orientation of PS-OCT views tilted by {listed(tilts)} (Liu et al. 2024)."
    )
    if any(view.gain == "auto" for view in (job.input.views or [])[1:]):
        yield "Where the fit's residual showed a view to be brighter or dimmer, its gain was corrected."
    if settings.registration != "none":
        yield f"The views were aligned by {settings.registration} registration of their birefringence."


MODALITY = Modality(
    Psoct,
    lazily("fbdist.modalities.psoct.preparation", "plan_method"),
    _describe,
    open=lazily("fbdist.formats.readers", "open_map"),
    plan_products=lazily("fbdist.modalities.psoct.histograms", "plan_histograms"),
    exported_maps=("birefringence", "in_plane", "through_plane", "residual", "uncertainty"),
    conventions=lambda job: {
        f"input.views.{n}.angles": v.angles for n, v in enumerate(job.input.views or [])
    },
    first_job=lazily("fbdist.modalities.psoct.first_job", "first_job"),
    glance=lazily("fbdist.modalities.psoct.first_job", "glance"),
    stand_in="birefringence",
    in_plane=lambda job, grid: len(job.input.views or []) == 1,
    stacking=lambda job: Stacking.SERIAL,
)
