"""From a job whose method is nissl to stages. They are imported only for such a job."""

from fbdist.engine.plan import Plan
from fbdist.job.nissl import Nissl
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.orientation.method import Method


def plan_nissl(plan: Plan) -> Method:
    from fbdist.modalities.nissl.steps import plan_method

    assert isinstance(plan.job.orientation, Nissl)
    return plan_method(plan, plan.job.orientation)


def plan_nissl_products(plan: Plan, directions: Directions) -> None:
    """Stages that follow directions and FODs, if the job's method is nissl."""
    if isinstance(plan.job.orientation, Nissl):
        from fbdist.modalities.nissl.steps import plan_products

        plan_products(plan, plan.job.orientation, directions)
