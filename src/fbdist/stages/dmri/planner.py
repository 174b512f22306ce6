"""The stages of diffusion MRI."""

from fbdist.stages.orient import Directions
from fbdist.stages.plan import Plan


def plan_dmri(plan: Plan, directions: Directions) -> None:
    pass
