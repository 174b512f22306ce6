"""One slice of a small crop at several scales, by the job's own method."""

import itertools
import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.runner import run_plan
from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape, Triple, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.samples import box_around
from fbdist.job.units import Length
from fbdist.methods.field import Field
from fbdist.methods.tensor.filters import Scale
from fbdist.pipeline import JobPlan
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress
from fbdist.tuning.probes import by_promise, probe
from fbdist.tuning.trial import Trial

#: The side of the slice is this many of the widest ρ, up to this many voxels.
_SIDE, _FLAT_SIDE = (10, 256), (24, 1536)
_LEAST_SIDE, _MAP_SIDE = 128, 384
_MOST_CROP_VOXELS = 2**27
_SECTIONS = ("input", "orientation", "mask", "fod", "execution")


@dataclass(frozen=True)
class Cell:
    #: None for a method that has no such scale.
    sigma: Length | None
    rho: Length | None
    #: Of the slice. None if the mask left nothing.
    field: Field | None


@dataclass(frozen=True)
class Preview:
    #: Of the slice.
    grid: Grid
    scan: NDArray[Any]
    flat: bool
    #: A row for each ρ, and in it a cell for each σ.
    cells: list[list[Cell]]
    left_out: list[str]


def make_preview(
    plan: JobPlan,
    sigmas: Sequence[Length | None] | None,
    rhos: Sequence[Length | None] | None,
    point_um: Triple | None,
) -> Preview:
    """By default at half, once and twice the job's scales, and where samples show the most tissue."""
    method = dict(plan.job.orientation)
    for key, given in (("sigma", sigmas), ("rho", rhos)):
        if given and key not in method:
            raise InputError(f"--{key}: {method['method']} has no {key}. Leave it out.")
    sigma = method.get("sigma") or (Length(0, "um") if "sigma" in method else None)
    sigmas, rhos = sigmas or _around(sigma), rhos or _around(method.get("rho"))
    trial, flat = Trial(plan, point_um), plan.in_plane
    sigma_um, rho_um = (max(size.um(plan.grid) if size else 0 for size in sizes) for sizes in (sigmas, rhos))
    widest = Scale(sigma_um, rho_um, plan.grid.voxel_um)
    rhos_across, most = _FLAT_SIDE if flat else _SIDE
    side = (
        int(np.clip(rhos_across * max(widest.rho_vox[1:]), _LEAST_SIDE, most)) if plan.volume else _MAP_SIDE
    )

    whole = Box.of(trial.scan.shape).coarsened(trial.factor)
    shown = box_around(_centre(trial, point_um), (1, side, side), whole.shape)
    halo = widest.halo if rho_um else plan.source.method.halo
    crop = shown.grown((0 if flat else halo[0], *halo[1:])).clipped(whole)
    if crop.size > _MOST_CROP_VOXELS:
        needed = f"need a crop of {crop.size:,} voxels, over the limit of {_MOST_CROP_VOXELS:,}"
        raise InputError(
            f"--sigma and --rho: the widest {needed}. Give smaller ones, or set input.downsample."
        )
    with tempfile.TemporaryDirectory(prefix="fbdist-preview-") as folder:
        source = crop.scaled(trial.factor).clipped(Box.of(trial.scan.shape))
        plans = _plans(trial, itertools.product(rhos, sigmas), source, Location.parse(folder))
        within = shown.relative_to(crop)
        cells: list[Cell] = []
        for sigma, rho, part in plans:
            field = part.source.compute(within)[0]
            if not cells:
                scan = part.volume.read(within)[0] if part.volume else _stand_in(part, field, within)
            cells.append(Cell(sigma, rho, field))
    rows = [cells[n : n + len(sigmas)] for n in range(0, len(cells), len(sigmas))]
    grid = trial.grid.coarsened(trial.factor).cropped(shown)
    return Preview(grid, scan, flat, rows, trial.left_out)


def _stand_in(plan: JobPlan, field: Field | None, box: Box) -> NDArray[Any]:
    if field is None:
        return np.zeros(box.shape[1:])
    return field.maps.get(plan.modality.stand_in or "", field.maps["mask"])[0]


def _around(size: Length | None) -> list[Length | None]:
    if size is None:
        return [None]
    if not size.value:
        return [size, Length(1, "vox"), Length(2, "vox")]
    return [replace(size, value=size.value * factor) for factor in (0.5, 1, 2)]


def _centre(trial: Trial, point_um: Triple | None) -> Shape:
    """In voxels after downsampling."""
    if point_um:
        index = [math.floor(i + 0.5) for i in trial.grid.index_xyz(point_um[::-1])[::-1]]
    else:
        probes = probe(trial.scan, trial.scan.shape, trial.scan.chunked)
        fullest = max(probes, key=lambda each: np.nansum(each.voxels))
        index = list((by_promise(probes, *trial.limits)[0] if trial.plan.volume else fullest).centre)
    return three(i // f for i, f in zip(index, trial.factor, strict=True))


def _plans(
    trial: Trial, scales: Iterable[tuple[Length | None, Length | None]], box: Box, output: Location
) -> Iterator[tuple[Length | None, Length | None, JobPlan]]:
    """For each ρ and σ, a plan whose stages before the orientation have run."""
    job, ready = trial.job_data(), None
    data = {key: job[key] for key in _SECTIONS if key in job}
    method = {k: v for k, v in (job.get("orientation") or {}).items() if k not in ("scales", "stride")}
    for rho, sigma in scales:
        given = {key: str(size) for key, size in (("sigma", sigma), ("rho", rho)) if size}
        plan = trial.plan_for(data | {"orientation": method | given}, box, output)
        plan = plan.making(plan.source.reads)
        if (needed := [record.fingerprint for record in plan.records().values()]) != ready:
            run_plan(plan, InlinePool(), Progress())
            ready = needed
        yield sigma, rho, plan
