"""The stages of psoct."""

from fbdist.stages.orient import Directions, Method
from fbdist.stages.plan import Plan


def plan_psoct(plan: Plan) -> Method:
    raise plan.error("orientation.method", "psoct is not available.")


def plan_psoct_products(plan: Plan, directions: Directions) -> None:
    """Stages that follow directions and FODs, if the job's method is psoct."""
