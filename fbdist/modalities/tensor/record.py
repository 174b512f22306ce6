"""The structure tensor as a modality."""

from collections.abc import Iterator

from fbdist.geometry.grid import Grid
from fbdist.job.model import Job
from fbdist.job.tensor import ScalePair, StructureTensor
from fbdist.stages.modality import Modality, lazily
from fbdist.words import format_scales, format_sides


def _describe(job: Job, settings: StructureTensor, grid: Grid) -> Iterator[str]:
    pairs = settings.scales or [ScalePair.model_construct(sigma=settings.sigma, rho=settings.rho)]
    scales = "; ".join(format_scales(pair.sigma.um(grid), pair.rho.um(grid)) for pair in pairs)
    yield f"Fibre directions were taken from the structure tensor ({scales})."
    if settings.scales:
        yield "Each voxel took the scale at which its FA, relative to that scale's maximum, was highest."
    if settings.truncate != 4:
        yield f"Its Gaussians were cut at {settings.truncate:g} standard deviations."
    if psf := job.input.psf:
        widths = f"{format_sides(psf.um)} (full width at half maximum)"
        yield f"The gradient's smoothing evened out a blur of {widths}."
    if settings.ignore:
        what = (
            "Cells, vessels and edges, found by their contrast to the local texture, were"
            if settings.ignore == "auto"
            else "A given region was"
        )
        yield f"{what} left out of the tensor by normalised convolution, with the gradients around."
    if settings.stride == "auto":
        yield "Gradients and tensors were sampled as sparsely as the scales allow, the mask at each voxel."
    elif settings.stride > 1:
        yield f"They were evaluated at a stride of {settings.stride} voxels."
    yield f"Fractional anisotropy (FA) was computed with γ = {settings.gamma:g} (Kjer et al. 2025)."


MODALITY = Modality(
    StructureTensor,
    lazily("fbdist.modalities.tensor.method", "plan_tensor"),
    _describe,
    quality="fa",
    ignored=lambda method: method.ignore,
    doubts=lazily("fbdist.modalities.tensor.doubts", "doubts"),
    exported_maps=(
        "fa",
        "scale",
        "ignored",
        "linearity",
        "planarity",
        "normal",
        "eigenvectors",
        *(f"eigenvalue{n}" for n in (1, 2, 3)),
    ),
)
