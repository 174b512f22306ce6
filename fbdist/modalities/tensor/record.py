"""The structure tensor as a modality."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from fbdist.geometry.grid import Grid
from fbdist.job.model import Job
from fbdist.job.tensor import ScalePair, StructureTensor
from fbdist.stages.modality import Modality
from fbdist.words import format_scales

if TYPE_CHECKING:
    from fbdist.modalities.tensor.method import TensorMethod
    from fbdist.stages.draft import Draft


def _plan_method(draft: "Draft", settings: StructureTensor) -> "TensorMethod":
    from fbdist.modalities.tensor.method import plan_tensor

    return plan_tensor(draft, settings)


def _describe(job: Job, settings: StructureTensor, grid: Grid) -> Iterator[str]:
    pairs = settings.scales or [ScalePair.model_construct(sigma=settings.sigma, rho=settings.rho)]
    scales = "; ".join(format_scales(pair.sigma.um(grid), pair.rho.um(grid)) for pair in pairs)
    yield f"Fibre directions were taken from the structure tensor ({scales})."
    if settings.scales:
        yield "Each voxel took the scale at which its FA, relative to that scale's maximum, was highest."
    if settings.stride > 1:
        yield f"They were evaluated at a stride of {settings.stride} voxels."
    yield f"Fractional anisotropy (FA) was computed with γ = {settings.gamma:g} (Kjer et al. 2025)."


MODALITY = Modality(StructureTensor, _plan_method, _describe, exported_maps=("fa", "scale"))
