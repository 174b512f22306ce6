"""Ready orientation maps as a modality."""

from collections.abc import Iterator

from fbdist.geometry.grid import Grid
from fbdist.job.fields import ReadyField
from fbdist.job.model import Job
from fbdist.stages.modality import Modality, Stacking, lazily


def _in_plane(job: Job, _: Grid) -> bool:
    is_spatial = any(entry.vectors or entry.inclination for entry in job.input.fields or [])
    return not is_spatial or (isinstance(job.orientation, ReadyField) and job.orientation.in_plane)


def _stacking(job: Job) -> Stacking:
    return Stacking.VOLUME if any(entry.vectors for entry in job.input.fields or []) else Stacking.SERIAL


def _describe(job: Job, settings: ReadyField, grid: Grid) -> Iterator[str]:
    first, *others = job.input.fields or []
    kind = "vectors" if first.vectors else "angles and inclinations" if first.inclination else "angles"
    several = f", with up to {len(others) + 1} fibres in a pixel" if others else ""
    directions = "In-plane fibre directions" if _in_plane(job, grid) else "Fibre directions"
    yield f"{directions} were taken from ready maps of {kind}{several}."
    if first.weight and job.fod:
        yield "Within a cell, each fibre counted by its given weight."


MODALITY = Modality(
    ReadyField,
    lazily("fbdist.modalities.field.method", "plan_method"),
    _describe,
    open=lazily("fbdist.formats.readers", "open_map"),
    exported_maps=("directions", "fibres", "in_plane", "through_plane", "weight"),
    conventions=lambda job: {
        f"input.fields.{n}.angles": entry.angles
        for n, entry in enumerate(job.input.fields or [])
        if entry.angle
    },
    first_job=lazily("fbdist.modalities.field.first_job", "first_job"),
    glance=lazily("fbdist.modalities.field.first_job", "glance"),
    stand_in="weight",
    in_plane=_in_plane,
    stacking=_stacking,
)
