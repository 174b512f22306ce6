"""`report.html`."""

from typing import Any

from fbdist.stages.plan import Plan


def write_report(plan: Plan, summary: dict[str, Any]) -> None:
    pass


def write_index(root: Any, scans: list[dict[str, Any]]) -> None:
    """`index.html` in the Location `root`. Each scan has "name", "status", "message" and "folder"."""
