"""Slices of a few small crops by the job's own method, and the first of them at several scales."""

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
from fbdist.figures.lines import Segments
from fbdist.figures.sampling import sample_of
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape, Triple, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.samples import box_around
from fbdist.job.units import Length
from fbdist.methods.field import Field
from fbdist.methods.ground import find_background
from fbdist.methods.tensor.filters import Scale
from fbdist.pipeline import JobPlan
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress
from fbdist.tuning.probes import apart, by_promise, probe
from fbdist.tuning.trial import Trial

#: The side of the slice is this many of the widest ρ, up to this many voxels.
_SIDE, _FLAT_SIDE = (10, 256), (24, 1536)
_LEAST_SIDE, _MAP_SIDE = 128, 384
_MOST_CROP_VOXELS = 2**27
_SECTIONS = ("input", "orientation", "mask", "fod", "execution")

_TRACKING_KEYS = ("algorithm", "step", "max_angle", "max_gap", "memory", "cutoff")
_MOST_SITES, _LEAST_SITE_SIDE, _SEEDS, _SLAB_VOXELS = 3, 80, 60, 8


@dataclass(frozen=True)
class Cell:
    #: None for a method that has no such scale.
    sigma: Length | None
    rho: Length | None
    #: Of the slice. None if the mask left nothing.
    field: Field | None
    #: The map of the field that says how clear its directions are.
    quality: str | None


@dataclass(frozen=True)
class Site:
    """What the job makes of one slice."""

    grid: Grid
    scan: NDArray[Any]
    field: Field | None
    #: None if the job ignores nothing.
    ignored: NDArray[np.bool_] | None
    #: Near the slice, from its first voxel. None if the job has no tracking.
    streamlines: Segments | None


@dataclass(frozen=True)
class Preview:
    #: Of the slice.
    grid: Grid
    scan: NDArray[Any]
    flat: bool
    #: A row for each ρ, and in it a cell for each σ.
    cells: list[list[Cell]]
    left_out: list[str]
    #: The first is this slice.
    sites: list[Site]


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
    first, *others = _centres(trial, point_um)
    shown = box_around(first, (1, side, side), whole.shape)
    halo = widest.halo if rho_um else plan.source.method.halo
    crop = shown.grown((0 if flat else halo[0], *halo[1:])).clipped(whole)
    if crop.size > _MOST_CROP_VOXELS:
        needed = f"need a crop of {crop.size:,} voxels, over the limit of {_MOST_CROP_VOXELS:,}"
        raise InputError(
            f"--sigma and --rho: the widest {needed}. Give smaller ones, or set input.downsample."
        )
    with tempfile.TemporaryDirectory(prefix="fbdist-preview-") as folder:
        plans = _plans(
            trial, itertools.product(rhos, sigmas), _in_scan(trial, crop), Location.parse(folder) / "0"
        )
        within = shown.relative_to(crop)
        cells: list[Cell] = []
        for sigma, rho, part in plans:
            cells.append(Cell(sigma, rho, part.source.compute(within)[0], part.modality.quality))
        sites = [_site(trial, shown, crop, Location.parse(folder) / "0")]
        side, halo = (
            side if flat else max(_LEAST_SITE_SIDE, side // 2),
            Box.of(plan.source.method.halo)
            .scaled(plan.directions.grid.stride_over(plan.grid) if plan.volume else (1, 1, 1))
            .shape,
        )
        seen = [shown]
        for n, centre in enumerate(others, 1):
            there = box_around(centre, (1, side, side), whole.shape)
            if any(2 * there.clipped(other).size > there.size for other in seen):
                continue
            seen.append(there)
            around = there.grown((0 if flat else halo[0], *halo[1:])).clipped(whole)
            sites.append(_site(trial, there, around, Location.parse(folder) / str(n)))
    rows = [cells[n : n + len(sigmas)] for n in range(0, len(cells), len(sigmas))]
    return Preview(sites[0].grid, sites[0].scan, flat, rows, trial.left_out, sites)


def _settled(trial: Trial, data: dict[str, Any], box: Box, output: Location) -> JobPlan:
    """The plan, once the stages that it depends on have run, such as those for a view's gain."""
    plan = trial.plan_for(data, box, output)
    if not (findings := [item for stage in plan.stages if stage.replans for item in stage.writes]):
        return plan
    needed = plan.making(findings)
    run_plan(
        replace(needed, replan=lambda folder: plan.replan(folder).making(findings)), InlinePool(), Progress()
    )
    return trial.plan_for(data, box, output)


def _in_scan(trial: Trial, box: Box) -> Box:
    return box.scaled(trial.factor).clipped(Box.of(trial.scan.shape))


def _site(trial: Trial, shown: Box, crop: Box, output: Location) -> Site:
    job, within = trial.job_data(), shown.relative_to(crop)
    data = {key: job[key] for key in _SECTIONS if key in job}
    data["orientation"] = {k: v for k, v in (job.get("orientation") or {}).items() if k != "stride"}
    if job.get("tracking") is not None:
        spans = zip("zyx", within.start, within.stop, strict=True)
        seeds = {"count": _SEEDS, "mask": {"box": {a: [f"{i} vox", f"{j} vox"] for a, i, j in spans}}}
        data["tracking"] = {k: v for k, v in job["tracking"].items() if k in _TRACKING_KEYS} | {
            "seeds": seeds
        }
    plan = _settled(trial, data, _in_scan(trial, crop), output)
    store = plan.tracking.store if plan.tracking else None
    run_plan(plan.making([*plan.source.reads, *([store] if store else [])]), InlinePool(), Progress())
    field, grid = plan.source.compute(within)[0], plan.grid.cropped(within)
    ignore, lines = plan.modality.ignored(plan.source.method), None
    if store:
        sample, corner = sample_of(store), np.subtract(grid.origin_um, store.grid.origin_um)[::-1]
        lines = Segments.of((sample.points - corner).astype(np.float32), sample.counts)
        lines = lines.selected(np.abs(lines.starts[:, 2]) <= _SLAB_VOXELS * grid.voxel_um[0])
    return Site(
        trial.grid.coarsened(trial.factor).cropped(shown),
        plan.volume.read(within)[0] if plan.volume else _stand_in(plan, field, within),
        field,
        ignore.on(plan.grid, within)[0] if ignore else None,
        lines,
    )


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


def _centres(trial: Trial, point_um: Triple | None) -> list[Shape]:
    """In voxels after downsampling: the given point, or places well inside tissue and far from each other."""
    if point_um:
        places = [three(math.floor(i + 0.5) for i in trial.grid.index_xyz(point_um[::-1])[::-1])]
    else:
        probes, limits = probe(trial.scan, trial.scan.shape, trial.scan.chunked), trial.limits
        if not trial.plan.volume:
            probes.sort(key=lambda each: -np.nansum(each.voxels))
        else:
            if limits == (None, None) and (ground := find_background([each.voxels[0] for each in probes])):
                limits = ground.limits
            probes = by_promise(probes, *limits)
        inside = [each for each in probes if each.share(*limits) >= 0.8 * probes[0].share(*limits)]
        spacing = three(max(_LEAST_SITE_SIDE, n // 2) for n in trial.scan.shape)
        places = [each.centre for each in apart(inside, spacing, _MOST_SITES)]
    return [three(i // f for i, f in zip(place, trial.factor, strict=True)) for place in places]


def _plans(
    trial: Trial, scales: Iterable[tuple[Length | None, Length | None]], box: Box, output: Location
) -> Iterator[tuple[Length | None, Length | None, JobPlan]]:
    """For each ρ and σ, a plan whose stages before the orientation have run."""
    job, ready = trial.job_data(), None
    data = {key: job[key] for key in _SECTIONS if key in job}
    replaced = ("scales", "stride") if "sigma" in dict(trial.plan.job.orientation) else ()
    method = {k: v for k, v in (job.get("orientation") or {}).items() if k not in replaced}
    for rho, sigma in scales:
        given = {key: str(size) for key, size in (("sigma", sigma), ("rho", rho)) if size}
        plan = _settled(trial, data | {"orientation": method | given}, box, output)
        plan = plan.making(plan.source.reads)
        if (needed := [record.fingerprint for record in plan.records().values()]) != ready:
            run_plan(plan, InlinePool(), Progress())
            ready = needed
        yield sigma, rho, plan
