"""From the job's `tracking` section to stages."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from fbdist.geometry.box import three
from fbdist.job.tracking import Tracking
from fbdist.methods.bundles.shape import runs_along
from fbdist.methods.harmonics import lmax_of
from fbdist.methods.tracking.fact import Fact
from fbdist.methods.tracking.interpolating import Interpolating
from fbdist.methods.tracking.on_fods import FodTracker
from fbdist.methods.tracking.particles import Rules, Tracker, rules_for
from fbdist.stages.draft import Draft
from fbdist.stages.fod import Fods
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.orientation.sparse import at_each_voxel
from fbdist.stages.regions.lookup import Sampler
from fbdist.stages.regions.planner import plan_region
from fbdist.stages.sources import TrackerChoice
from fbdist.stages.tracking.fields import ComputedField, StoredField, StoredSamples
from fbdist.stages.tracking.regions import Gate, Stopping
from fbdist.stages.tracking.seeds import FieldSeeds, plan_seeds
from fbdist.stages.tracking.stage import Keeping, Setup, StepLimits, Track
from fbdist.stages.tracking.target import USUAL_TRIES, FurtherSeeds, Round, Thin
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import BATCH_SEEDS, StreamlineStore

#: A streamline must fit in one piece of the store.
MOST_STEPS = 2**20 - 2
_DEFAULT_DIAGONALS = 10
_MOST_INTERPOLATED_STEP_VOX = 16
_USUAL_MEMORY_VOX = 24
#: A search walks the gap up to eleven times at the end of every streamline.
_MOST_GAP_STEPS = 10_000
#: About how many cells along a side a particle can cross between hand-overs.
_FOD_BLOCK_CELLS = 48
#: A step on FODs suits its cells, and is far too short, at these shares of their side.
FOD_STEP_CELLS, _LEAST_FOD_STEP_CELLS = 1 / 4, 1 / 10
#: The side of the pieces in which directions are computed for few streamlines, and for many.
_SPARSE_PIECE, _DENSE_PIECE = 64, 128
_WORDS = {
    "fact": "by FACT",
    "runge_kutta": "by Runge–Kutta integration of the interpolated directions",
    "memory": "along the interpolated directions, holding their course through crossing bundles,",
}


def usual_choice(
    draft: Draft, tracking: Tracking, directions: Directions, fods: Fods | None
) -> TrackerChoice:
    if tracking.algorithm.startswith("fod_"):
        return _on_fods(draft, tracking, directions, fods)
    layers, algorithm, fine = directions.layers, tracking.algorithm, at_each_voxel(directions)
    reach, is_sparse = tracking.step.um(draft.grid) / fine.grid.vox_um, fine is not directions
    tracker: Callable[[Rules], Tracker] = Fact
    if interpolates := algorithm != "fact" or is_sparse:
        if reach > _MOST_INTERPOLATED_STEP_VOX:
            message = f"is over {_MOST_INTERPOLATED_STEP_VOX} voxels, too long to interpolate. Shorten it."
            raise draft.error("tracking.step", message)
        tracker = functools.partial(Interpolating, runge_kutta=algorithm == "runge_kutta")
    words = (
        "by FACT on the interpolated directions" if is_sparse and algorithm == "fact" else _WORDS[algorithm]
    )
    if not layers:
        side = _SPARSE_PIECE if tracking.seeds.points or tracking.seeds.mask else _DENSE_PIECE
        side *= 4 if fine.grid.shape[0] == 1 or directions.flat else min(2, max(directions.stride))
        piece = three(min(n, side) for n in fine.block)
        return TrackerChoice(ComputedField(fine, piece, math.ceil(reach + 0.5)), None, tracker, words)
    stored, mask = layers.get("fibres") or layers["directions"], layers["mask"]
    field = StoredSamples(stored, mask if is_sparse else None) if interpolates else stored
    return TrackerChoice(field, mask, tracker, words)


def _on_fods(draft: Draft, tracking: Tracking, directions: Directions, fods: Fods | None) -> TrackerChoice:
    if fods is None:
        message = f"{tracking.algorithm} follows FODs. Add a fod section, as in fod: {{cell: 8 vox}}."
        raise draft.error("tracking.algorithm", message)
    if fods.lmax == 0:
        raise draft.error("fod.lmax", "an FOD of order 0 has no direction to follow. Use 2 or more.")
    step_um, cell_um = tracking.step.um(draft.grid), fods.fod.grid.vox_um
    if step_um < _LEAST_FOD_STEP_CELLS * cell_um:
        draft.warnings.append(
            f"tracking.step is {step_um:.3g} um, but FODs change only from cell to cell, every "
            f"{cell_um:.3g} um. With {cell_um / step_um:.0f} steps in a cell, max_angle stops no bend and "
            f"probabilistic draws average out. Write step: {FOD_STEP_CELLS * cell_um:.3g} um."
        )
    choice = fod_choice(tracking, fods.fod, directions.layers.get("mask") or fods.density, draft.in_plane)
    return replace(choice, field=StoredField(fods.fod, 1 if draft.job.execution.block else _FOD_BLOCK_CELLS))


def fod_choice(tracking: Tracking, fod: Layer, fibre: Layer, flat: bool = False) -> TrackerChoice:
    """Tracking on any layer of FODs, with seeds where `fibre` is above zero.

    It is probabilistic if `tracking.algorithm` says so, and otherwise deterministic.
    """
    seed = tracking.random_seed if tracking.algorithm == "fod_probabilistic" else None
    options: dict[str, Any] = {"cutoff": tracking.cutoff, "random_seed": seed, "flat": flat}
    tracker = functools.partial(FodTracker, lmax=lmax_of(fod.encoding.channels or 1), **options)
    way = "deterministically" if seed is None else "probabilistically"
    words = f"{way} on the FODs, down to an amplitude cutoff of {tracking.cutoff:g},"
    return TrackerChoice(fod, fibre, tracker, words, options)


def plan_tracking(draft: Draft, tracking: Tracking, choice: TrackerChoice, name: str = "") -> Track | Thin:
    """Add the stages that write `streamlines.zarr`, or with a name `streamlines_<name>.zarr`."""
    suffix, flat = name and f"_{name}", draft.in_plane and not name
    step_um = tracking.step.um(draft.grid)
    steps = _step_limits(draft, tracking, step_um, math.hypot(*draft.grid.extent_um))
    fibre = choice.fibre or choice.field
    assert isinstance(fibre, Layer | ComputedField)
    seeds = plan_seeds(draft, tracking, fibre, suffix, flat)
    setup = _setup(draft, tracking, choice, steps, flat)
    if not name:
        draft.facts |= {"step_um": step_um, "max_length_um": steps.most * step_um}
    store = StreamlineStore(draft.folder / f"streamlines{suffix}.zarr", draft.grid)
    if not (target := tracking.target):
        return draft.add(Track(draft, suffix, setup, seeds, store))

    def add_round(part: str, seeds: FieldSeeds) -> Round:
        own = StreamlineStore(draft.folder / f"record/streamlines{suffix}{part}.zarr", draft.grid)
        return draft.add(
            Round(draft, suffix + part, setup, seeds, own).noted_in(draft.folder.note(f"kept{suffix}{part}"))
        )

    assert isinstance(seeds, FieldSeeds)
    limit = tracking.seeds.count or USUAL_TRIES * target
    seeds = FieldSeeds(seeds.census, min(limit, max(target, BATCH_SEEDS // 8)), tracking.random_seed)
    trial = add_round("_trial", seeds)
    further = add_round("_further", FurtherSeeds(seeds, trial.note, target, limit))
    return draft.add(Thin("tracking" + suffix, store, [trial, further], target, limit))


def _setup(draft: Draft, tracking: Tracking, choice: TrackerChoice, steps: StepLimits, flat: bool) -> Setup:
    grid, step_um = draft.grid, tracking.step.um(draft.grid)
    field = StoredField(choice.field) if isinstance(choice.field, Layer) else choice.field
    gap_um = tracking.max_gap.um(grid) if tracking.max_gap else 0
    memory_um = tracking.memory.um(grid) if tracking.memory else _USUAL_MEMORY_VOX * grid.vox_um
    memory_um *= tracking.algorithm == "memory"
    for key, length_um in (("max_gap", gap_um), ("memory", memory_um)):
        if length_um > _MOST_GAP_STEPS * step_um:
            message = f"is over {_MOST_GAP_STEPS:,} steps. Check its unit, or lengthen tracking.step."
            raise draft.error(f"tracking.{key}", message)
    if 0 < memory_um < 2 * step_um:
        raise draft.error("tracking.memory", "is under two steps. Lengthen it, or shorten tracking.step.")
    rules = rules_for(field.grid, grid, step_um, tracking.max_angle, steps.most + 1, gap_um, memory_um, flat)
    tracker = choice.tracker(rules)
    regions = {key: plan_region(draft, spec, key) for key, spec in tracking.regions.items()}
    samplers = {key: Sampler.of_region(region, grid) for key, region in regions.items()}
    if stops := [sampler for key, sampler in samplers.items() if ".stop." in key]:
        tracker = Stopping(tracker, stops)
    gates = [
        Gate(key, each.touched, ".include." in key) for key, each in samplers.items() if ".stop." not in key
    ]
    if way := tracking.direction:
        test = functools.partial(runs_along, axis=way.vector, within=way.within, beyond=way.beyond)
        gates.append(Gate("tracking.direction", test))
    error_um = tracking.compression.um(grid) if tracking.compression else None
    reads = [item for region in regions.values() for item in region.reads]
    settings = {
        "algorithm": tracking.algorithm,
        "step_um": step_um,
        "max_angle": tracking.max_angle,
        "tracker": choice.settings,
        "regions": {key: region.settings for key, region in regions.items()},
        "compression_um": error_um,
    }
    given = {
        "gap_um": gap_um,
        "memory_um": memory_um,
        "direction": way and way.model_dump(),
        "field": field.settings,
    }
    settings |= {key: value for key, value in given.items() if value}
    keeping = Keeping(steps, grid, gates, error_um, reads, list(samplers.values()))
    return Setup(field, tracker, rules, keeping, choice.words, settings)


def _step_limits(draft: Draft, tracking: Tracking, step_um: float, diagonal_um: float) -> StepLimits:
    if not diagonal_um / 10**7 < step_um < diagonal_um:
        raise draft.error(
            "tracking.step", f"does not suit a scan {diagonal_um:,.6g} um across. Check its unit."
        )
    most = min(int(_DEFAULT_DIAGONALS * diagonal_um / step_um), MOST_STEPS)
    if tracking.max_length:
        most = int(tracking.max_length.um(draft.grid) / step_um + 1e-9)
        if not 1 <= most <= MOST_STEPS:
            message = f"is {most:,} steps, and must be 1 to {MOST_STEPS:,}. Change it or tracking.step."
            raise draft.error("tracking.max_length", message)
    least = math.ceil(tracking.min_length.um(draft.grid) / step_um - 1e-9)
    if tracking.max_length and least > most:
        raise draft.error(
            "tracking.min_length", "is more than max_length, so nothing could be kept. Lower it."
        )
    return StepLimits(least, most)
