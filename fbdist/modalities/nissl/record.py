"""Nissl sections as a modality."""

from collections.abc import Iterator

from fbdist.geometry.grid import Grid
from fbdist.job.model import Job
from fbdist.job.nissl import Nissl
from fbdist.stages.modality import Modality, Stacking, lazily
from fbdist.words import format_scales


def _describe(job: Job, settings: Nissl, grid: Grid) -> Iterator[str]:
    if settings.dimensions == 3:
        yield (
            "Fibre directions were taken from the 3D structure tensor of the Nissl stain "
            f"({format_scales(*settings.scales_um(grid))}), as Schurr and Mezer 2021 propose."
        )
    else:
        yield from _describe_tiles(settings, grid)
    if settings.finds_white_matter(job.mask.path is not None):
        yield "White matter was told from grey by the size of cell clusters."


def _is_flat(job: Job) -> bool:
    return getattr(job.orientation, "dimensions", 2) == 2


def _describe_tiles(settings: Nissl, grid: Grid) -> Iterator[str]:
    scales = format_scales(settings.sigma.um(grid) if settings.sigma else 0, settings.rho.um(grid))
    yield (
        "In-plane fibre directions were taken from the 2D structure tensor of the Nissl stain "
        f"({scales}), within ρ of the cells in each "
        "tile, by Otsu's threshold (Schurr and Mezer 2021). Each tile's angles were counted in bins of 3°, "
        "and the 95% interval of their peak was found by a 500-fold bootstrap."
    )
    if settings.sigma is None:
        yield "In a section whose noise outweighed its gradients, σ was raised to at most 2 µm."


MODALITY = Modality(
    Nissl,
    lazily("fbdist.modalities.nissl.steps", "plan_method"),
    _describe,
    open=lazily("fbdist.formats.sections", "open_sections"),
    plan_products=lazily("fbdist.modalities.nissl.steps", "plan_products"),
    exported_maps=("fa", "peak_angle", "second_peak_angle", "peak_interval", "coherence", "white_matter"),
    in_plane=lambda job, grid: _is_flat(job),
    stacking=lambda job: Stacking.INDEPENDENT if _is_flat(job) else Stacking.SERIAL,
    takes_nan=False,
)
