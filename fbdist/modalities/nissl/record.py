"""Nissl sections as a modality."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from fbdist.formats.sections import open_sections
from fbdist.geometry.grid import Grid
from fbdist.job.model import Job
from fbdist.job.nissl import Nissl
from fbdist.stages.modality import Modality, Stacking
from fbdist.words import format_scales

if TYPE_CHECKING:
    from fbdist.modalities.nissl.method import NisslMethod
    from fbdist.stages.draft import Draft
    from fbdist.stages.orientation.directions import Directions
    from fbdist.stages.sources import TrackerChoice


def _plan_method(draft: "Draft", settings: Nissl) -> "NisslMethod":
    from fbdist.modalities.nissl.steps import plan_method

    return plan_method(draft, settings)


def _plan_products(draft: "Draft", method: "NisslMethod", directions: "Directions") -> "TrackerChoice | None":
    from fbdist.modalities.nissl.steps import plan_products

    return plan_products(draft, method, directions)


def _describe(job: Job, settings: Nissl, grid: Grid) -> Iterator[str]:
    yield (
        "In-plane fibre directions were taken from the 2D structure tensor of the Nissl stain "
        f"({format_scales(settings.sigma.um(grid), settings.rho.um(grid))}), within ρ of the cells in each "
        "tile, by Otsu's threshold (Schurr and Mezer 2021). Each tile's angles were counted in bins of 3°, "
        "and the 95% interval of their peak was found by a 500-fold bootstrap."
    )
    if settings.finds_white_matter(job.mask.path is not None):
        yield "White matter was told from grey by the size of cell clusters."


MODALITY = Modality(
    Nissl,
    _plan_method,
    _describe,
    open=open_sections,
    plan_products=_plan_products,
    exported_maps=("fa", "peak_angle", "second_peak_angle", "peak_interval", "coherence", "white_matter"),
    in_plane=lambda job, grid: True,
    stacking=lambda job: Stacking.INDEPENDENT,
    takes_nan=False,
)
