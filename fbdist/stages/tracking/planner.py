"""From the job's `tracking` section to stages."""

import functools
import math
from typing import Any

from fbdist.geometry.box import Shape, three
from fbdist.job.tracking import Tracking
from fbdist.methods.harmonics import lmax_of
from fbdist.methods.tracking.fact import Fact
from fbdist.methods.tracking.on_fods import FodTracker
from fbdist.methods.tracking.particles import rules_for
from fbdist.methods.tracking.runge_kutta import RungeKutta
from fbdist.stages.draft import Draft
from fbdist.stages.fod import Fods
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.regions.lookup import Sampler
from fbdist.stages.regions.planner import plan_region
from fbdist.stages.sources import TrackerChoice
from fbdist.stages.tracking.regions import Gate, Stopping
from fbdist.stages.tracking.seeds import plan_seeds
from fbdist.stages.tracking.stage import Keeping, StepLimits, Track
from fbdist.storage.layer import Layer

#: A streamline must fit in one piece of the store.
MOST_STEPS = 2**20 - 2
_DEFAULT_DIAGONALS = 10
_MOST_RUNGE_KUTTA_STEP_VOX = 16
#: About how many cells along a side a particle can cross between hand-overs.
_FOD_BLOCK_CELLS = 48


class _WideBlocks(Layer):
    """A layer whose blocks hold so few cells that tracking takes several as one."""

    @property
    def stored_block(self) -> Shape:
        return three(side * max(1, _FOD_BLOCK_CELLS // side) for side in super().stored_block)


def usual_choice(
    draft: Draft, tracking: Tracking, directions: Directions, fods: Fods | None
) -> TrackerChoice:
    layers = directions.layers
    if tracking.algorithm.startswith("fod_"):
        if fods is None:
            message = f"{tracking.algorithm} follows FODs. Add a fod section, as in fod: {{cell: 8 vox}}."
            raise draft.error("tracking.algorithm", message)
        if fods.lmax == 0:
            raise draft.error("fod.lmax", "an FOD of order 0 has no direction to follow. Use 2 or more.")
        fod = fods.fod
        if draft.job.execution.block is None:
            fod = _WideBlocks(fod.location, fod.grid, fod.encoding)
        return fod_choice(tracking, fod, layers.get("mask") or fods.density, draft.in_plane)
    if "directions" not in layers:
        message = (
            f"{tracking.algorithm} follows voxels, which fod.only does not store. Use fod_deterministic."
        )
        raise draft.error("tracking.algorithm", message)
    voxels = layers.get("fibres") or layers["directions"]
    if tracking.algorithm == "fact":
        return TrackerChoice(voxels, layers["mask"], Fact, "by FACT")
    if tracking.step.um(draft.grid) > _MOST_RUNGE_KUTTA_STEP_VOX * layers["directions"].grid.vox_um:
        message = f"is over {_MOST_RUNGE_KUTTA_STEP_VOX} voxels, too long for runge_kutta. Shorten it."
        raise draft.error("tracking.step", message)
    words = "by Runge–Kutta integration of the interpolated directions"
    return TrackerChoice(voxels, layers["mask"], RungeKutta, words)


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


def plan_tracking(draft: Draft, tracking: Tracking, choice: TrackerChoice, name: str = "") -> Track:
    """Add the stages that write `streamlines.zarr`, or with a name `streamlines_<name>.zarr`."""
    suffix, grid, field = name and f"_{name}", draft.grid, choice.field
    step_um = tracking.step.um(draft.grid)
    steps = _step_limits(draft, tracking, step_um, math.hypot(*grid.extent_um))
    tracker = choice.tracker(rules_for(field.grid, grid, step_um, tracking.max_angle, steps.most + 1))
    seeds = plan_seeds(draft, tracking, choice.fibre, suffix, draft.in_plane and not name)
    regions = {key: plan_region(draft, spec, key) for key, spec in tracking.regions.items()}
    samplers = {key: Sampler.of_region(region, grid) for key, region in regions.items()}
    if stops := [sampler for key, sampler in samplers.items() if ".stop." in key]:
        tracker = Stopping(tracker, stops)
    gates = [
        Gate(key, sampler, ".include." in key) for key, sampler in samplers.items() if ".stop." not in key
    ]
    error_um = tracking.compression.um(draft.grid) if tracking.compression else None
    keeping = Keeping(steps, grid, gates, error_um, [item for r in regions.values() for item in r.reads])
    settings = {
        "algorithm": tracking.algorithm,
        "step_um": step_um,
        "max_angle": tracking.max_angle,
        "tracker": choice.settings,
        "regions": {key: region.settings for key, region in regions.items()},
        "compression_um": error_um,
    }
    if not name:
        draft.facts |= {"step_um": step_um, "max_length_um": steps.most * step_um}
    return draft.add(Track(draft, suffix, choice, tracker, seeds, keeping, settings))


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
