"""A methods paragraph with the settings of a run, and the papers that it rests on."""

from typing import Any

from fbdist.stages.plan import Plan


def methods_of(plan: Plan, summary: dict[str, Any]) -> tuple[str, list[str]]:
    return f"Fibre orientations were computed with fbdist {summary['versions']['fbdist']}.", []
