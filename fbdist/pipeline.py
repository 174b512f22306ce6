"""From a job to its plan: the planners, in the order that their stages run."""

from collections.abc import Callable

from fbdist.engine.plan import Plan
from fbdist.job.load import LoadedJob
from fbdist.modalities.nissl.planner import plan_nissl, plan_nissl_products
from fbdist.modalities.psoct.planner import plan_psoct, plan_psoct_products
from fbdist.modalities.tensor.method import plan_tensor
from fbdist.reference.dmri.planner import plan_dmri
from fbdist.stages.analysis.planner import plan_analysis
from fbdist.stages.export.files import plan_exports
from fbdist.stages.fod import plan_fod
from fbdist.stages.orientation.method import Method
from fbdist.stages.orientation.stage import plan_orientation
from fbdist.stages.pyramids import plan_pyramids
from fbdist.stages.tracking.planner import plan_tracking
from fbdist.storage.folder import ResultFolder

#: By `orientation.method`. Each opens the input, sets `plan.grid`, and adds the stages that it needs first.
MODALITIES: dict[str, Callable[[Plan], Method]] = {
    "structure_tensor": plan_tensor,
    "nissl": plan_nissl,
    "psoct": plan_psoct,
}


def make_plan(loaded: LoadedJob) -> Plan:
    """Open the inputs and budget the memory. Reads no voxels and writes nothing."""
    job = loaded.job
    plan = Plan(job, loaded.document, ResultFolder(job.output))
    directions = plan_orientation(plan, MODALITIES[job.orientation.method](plan))
    plan_fod(plan, directions)
    plan_nissl_products(plan, directions)
    plan_psoct_products(plan, directions)
    plan_tracking(plan)
    plan_analysis(plan, directions)
    plan_dmri(plan, directions)
    plan_pyramids(plan)
    plan_exports(plan)
    return plan
