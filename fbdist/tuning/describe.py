"""A plan in figures."""

from typing import Any

from fbdist.engine.plan import worker_bytes
from fbdist.engine.stage import BlockStage
from fbdist.pipeline import JobPlan
from fbdist.tuning.sizes import excesses, output_bytes


def describe(plan: JobPlan) -> dict[str, Any]:
    """As JSON. Triples are (z, y, x)."""
    stages: list[dict[str, Any]] = [
        {
            "name": stage.name,
            "blocks": stage.worked.coarsened(stage.tiling.block).size
            if isinstance(stage, BlockStage)
            else None,
            "tasks": stage.worked.coarsened(stage.task_tiling.block).size
            if isinstance(stage, BlockStage)
            else None,
            "memory_bytes": worker_bytes(stage.task_bytes),
            "output_bytes": output_bytes(plan, stage),
        }
        for stage in plan.stages
    ]
    return {
        "shape": plan.grid.shape,
        "voxel_size_um": plan.grid.voxel_um,
        **plan.facts,
        "memory_per_worker_bytes": max(stage["memory_bytes"] for stage in stages),
        "output_size_bytes": sum(stage["output_bytes"] for stage in stages),
        "stages": stages,
        "warnings": [*plan.warnings, *excesses(plan)],
    }
