"""Multiscale pyramids."""

from fbdist.stages.plan import Plan


def plan_pyramids(plan: Plan) -> None:
    pass
