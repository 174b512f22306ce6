"""The stages of nissl."""

from fbdist.stages.orient import Directions, Method
from fbdist.stages.plan import Plan


def plan_nissl(plan: Plan) -> Method:
    raise plan.error("orientation.method", "nissl is not available.")


def plan_nissl_products(plan: Plan, directions: Directions) -> None:
    """Stages that follow directions and FODs, if the job's method is nissl."""
