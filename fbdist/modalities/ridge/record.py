"""Frangi's filter as a modality."""

from collections.abc import Iterator

from fbdist.geometry.grid import Grid
from fbdist.job.model import Job
from fbdist.job.ridge import Ridge
from fbdist.stages.modality import Modality, lazily
from fbdist.words import format_length, listed


def _describe(job: Job, settings: Ridge, grid: Grid) -> Iterator[str]:
    scales = listed([format_length(size.um(grid)) for size in settings.scales])
    yield (
        f"Fibres were taken to be {settings.fibres} lines whose vesselness (Frangi et al. 1998) was above "
        f"{settings.threshold:g} at a scale of {scales}, and to run along the Hessian's weakest eigenvector."
    )
    if settings.cell_bodies:
        yield "Cell bodies, found by a threshold in another channel, were left out."


MODALITY = Modality(
    Ridge,
    lazily("fbdist.modalities.ridge.method", "plan_ridge"),
    _describe,
    quality="vesselness",
    exported_maps=("directions", "vesselness", "scale"),
)
