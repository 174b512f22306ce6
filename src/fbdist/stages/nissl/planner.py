"""From a job whose method is nissl to stages. They are imported only for such a job."""

from fbdist.job.nissl import Nissl
from fbdist.stages.directions import Directions
from fbdist.stages.method import Method
from fbdist.stages.plan import Plan


def plan_nissl(plan: Plan) -> Method:
    from fbdist.stages.nissl.steps import plan_method

    assert isinstance(plan.job.orientation, Nissl)
    return plan_method(plan, plan.job.orientation)


def plan_nissl_products(plan: Plan, directions: Directions) -> None:
    """Stages that follow directions and FODs, if the job's method is nissl."""
    if isinstance(plan.job.orientation, Nissl):
        from fbdist.stages.nissl.steps import plan_products

        plan_products(plan, plan.job.orientation, directions)
