"""From the job's `tracking` section to stages."""

import math

from fbdist.methods.tracking.fact import Fact
from fbdist.methods.tracking.particles import rules_for
from fbdist.stages.plan import Plan
from fbdist.stages.sources import TrackerChoice
from fbdist.stages.tracking.seeds import plan_seeds
from fbdist.stages.tracking.stage import StepLimits, Track

#: A streamline must fit in one piece of the store.
MOST_STEPS = 2**20 - 2
_DEFAULT_DIAGONALS = 10


def plan_tracking(plan: Plan) -> None:
    tracking = plan.job.tracking
    if tracking is None:
        return
    step_um = tracking.step.um(plan.grid)
    steps = _step_limits(plan, step_um)
    choice = plan.trackers.get(tracking.algorithm) or TrackerChoice(
        plan.layers["directions"], plan.layers["mask"], Fact
    )
    field = choice.field
    tracker = choice.tracker(rules_for(field.grid, plan.grid, step_um, tracking.max_angle, steps.most + 1))
    seeds = plan_seeds(plan, tracking, choice.fibre)
    settings = {"algorithm": tracking.algorithm, "step_um": step_um, "max_angle": tracking.max_angle}
    settings["tracker"] = choice.settings
    plan.streamlines = plan.add(Track(plan, field, tracker, seeds, steps, settings)).store
    plan.facts |= {"step_um": step_um, "max_length_um": steps.most * step_um}


def _step_limits(plan: Plan, step_um: float) -> StepLimits:
    tracking, diagonal_um = plan.job.tracking, math.hypot(*plan.grid.extent_um)
    assert tracking is not None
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
