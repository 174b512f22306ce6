"""From the job's `tracking` section to stages."""

import functools
import math
from typing import Any

from fbdist.engine.plan import Plan
from fbdist.geometry.box import Shape, three
from fbdist.geometry.grid import Grid
from fbdist.job.tracking import Tracking
from fbdist.methods.harmonics import lmax_of
from fbdist.methods.tracking.fact import Fact
from fbdist.methods.tracking.on_fods import FodTracker
from fbdist.methods.tracking.particles import rules_for
from fbdist.methods.tracking.runge_kutta import RungeKutta
from fbdist.stages.orientation.stage import in_plane
from fbdist.stages.regions.lookup import Sampler
from fbdist.stages.regions.planner import plan_region
from fbdist.stages.sources import TrackerChoice
from fbdist.stages.tracking.regions import Gate, Stopping
from fbdist.stages.tracking.seeds import plan_seeds
from fbdist.stages.tracking.stage import Keeping, StepLimits, Track
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import StreamlineStore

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


def plan_tracking(plan: Plan) -> None:
    if tracking := plan.job.tracking:
        choice = plan.trackers.get(tracking.algorithm) or _usual_choice(plan, tracking)
        plan.streamlines = add_tracking(plan, tracking, choice)


def _usual_choice(plan: Plan, tracking: Tracking) -> TrackerChoice:
    layers = plan.layers
    if tracking.algorithm.startswith("fod_"):
        if plan.job.fod is None:
            message = f"{tracking.algorithm} follows FODs. Add a fod section, as in fod: {{cell: 8 vox}}."
            raise plan.error("tracking.algorithm", message)
        if plan.job.fod.lmax == 0:
            raise plan.error("fod.lmax", "an FOD of order 0 has no direction to follow. Use 2 or more.")
        fod = layers["fod"]
        if plan.job.execution.block is None:
            fod = _WideBlocks(fod.location, fod.grid, fod.encoding)
        return fod_choice(tracking, fod, layers.get("mask") or layers["density"], in_plane(plan))
    if "directions" not in layers:
        message = (
            f"{tracking.algorithm} follows voxels, which fod.only does not store. Use fod_deterministic."
        )
        raise plan.error("tracking.algorithm", message)
    if tracking.algorithm == "fact":
        return TrackerChoice(layers["directions"], layers["mask"], Fact)
    if tracking.step.um(plan.grid) > _MOST_RUNGE_KUTTA_STEP_VOX * layers["directions"].grid.vox_um:
        message = f"is over {_MOST_RUNGE_KUTTA_STEP_VOX} voxels, too long for runge_kutta. Shorten it."
        raise plan.error("tracking.step", message)
    return TrackerChoice(layers["directions"], layers["mask"], RungeKutta)


def fod_choice(tracking: Tracking, fod: Layer, fibre: Layer, flat: bool = False) -> TrackerChoice:
    """Tracking on any layer of FODs, with seeds where `fibre` is above zero.

    It is probabilistic if `tracking.algorithm` says so, and otherwise deterministic.
    """
    seed = tracking.random_seed if tracking.algorithm == "fod_probabilistic" else None
    options: dict[str, Any] = {"cutoff": tracking.cutoff, "random_seed": seed, "flat": flat}
    tracker = functools.partial(FodTracker, lmax=lmax_of(fod.encoding.channels or 1), **options)
    return TrackerChoice(fod, fibre, tracker, options)


def add_tracking(
    plan: Plan, tracking: Tracking, choice: TrackerChoice, name: str = "", grid: Grid | None = None
) -> StreamlineStore:
    """Add the stages that write `streamlines.zarr`, or with a name `streamlines_<name>.zarr`.

    Streamlines end at the faces of `grid`, by default the scan's. It is in the frame of the field.
    """
    suffix, grid, field = name and f"_{name}", grid or plan.grid, choice.field
    step_um = tracking.step.um(plan.grid)
    steps = _step_limits(plan, tracking, step_um, math.hypot(*grid.extent_um))
    tracker = choice.tracker(rules_for(field.grid, grid, step_um, tracking.max_angle, steps.most + 1))
    seeds = plan_seeds(plan, tracking, choice.fibre, suffix, in_plane(plan) and not name)
    regions = {key: plan_region(plan, spec, key) for key, spec in tracking.regions.items()}
    samplers = {key: Sampler.of_region(region, grid) for key, region in regions.items()}
    if stops := [sampler for key, sampler in samplers.items() if ".stop." in key]:
        tracker = Stopping(tracker, stops)
    gates = [
        Gate(key, sampler, ".include." in key) for key, sampler in samplers.items() if ".stop." not in key
    ]
    error_um = tracking.compression.um(plan.grid) if tracking.compression else None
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
        plan.facts |= {"step_um": step_um, "max_length_um": steps.most * step_um}
    return plan.add(Track(plan, suffix, field, tracker, seeds, keeping, settings)).store


def _step_limits(plan: Plan, tracking: Tracking, step_um: float, diagonal_um: float) -> StepLimits:
    if not diagonal_um / 10**7 < step_um < diagonal_um:
        raise plan.error(
            "tracking.step", f"does not suit a scan {diagonal_um:,.6g} um across. Check its unit."
        )
    most = min(int(_DEFAULT_DIAGONALS * diagonal_um / step_um), MOST_STEPS)
    if tracking.max_length:
        most = int(tracking.max_length.um(plan.grid) / step_um + 1e-9)
        if not 1 <= most <= MOST_STEPS:
            message = f"is {most:,} steps, and must be 1 to {MOST_STEPS:,}. Change it or tracking.step."
            raise plan.error("tracking.max_length", message)
    least = math.ceil(tracking.min_length.um(plan.grid) / step_um - 1e-9)
    if tracking.max_length and least > most:
        raise plan.error(
            "tracking.min_length", "is more than max_length, so nothing could be kept. Lower it."
        )
    return StepLimits(least, most)
