"""The stages of psoct. Their modules are imported only for a job that needs them."""

from fbdist.engine.plan import Plan
from fbdist.job.psoct import Psoct
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.orientation.method import Method

#: The paper's cell, for a job without FODs.
_CELL_UM = 500


def plan_psoct(plan: Plan) -> Method:
    from fbdist.modalities.psoct.preparation import plan_method

    return plan_method(plan)


def plan_psoct_products(plan: Plan, directions: Directions) -> None:
    """Histograms on the cells of the FODs, if the job's method is psoct and its maps are stored."""
    if isinstance(plan.job.orientation, Psoct) and "in_plane" in plan.layers:
        from fbdist.modalities.psoct.histograms import AngleHistograms

        cell = plan.facts.get("cell_vox") or directions.grid.whole_voxels(_CELL_UM)
        plan.add(AngleHistograms(plan, directions, cell))
