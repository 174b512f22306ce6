"""The stages of analysis."""

from fbdist.stages.orient import Directions
from fbdist.stages.plan import Plan


def plan_analysis(plan: Plan, directions: Directions) -> None:
    pass
