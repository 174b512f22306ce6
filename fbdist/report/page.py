"""`report.html` of a run, and `index.html` of a sweep."""

import os
from typing import Any
from urllib.parse import quote

from fbdist.files.location import Location
from fbdist.pipeline import JobPlan
from fbdist.report.markup import document, table, tag
from fbdist.storage.folder import REPORT


def write_report(plan: JobPlan, summary: dict[str, Any]) -> None:
    """Bring the report up to date. What cannot be drawn adds to the summary's warnings, and stops nothing."""
    target = plan.folder / REPORT
    try:
        from fbdist.report.sections import is_current, report

        if not is_current(plan, summary, target):
            target.write_bytes(report(plan, summary))
    except Exception as error:
        if os.environ.get("FBDIST_DEBUG"):
            raise
        summary["warnings"].append(f"{REPORT} was not written: {error}. The result itself is complete.")


def write_index(root: Location, scans: list[dict[str, Any]], when: str = "", error: str = "") -> None:
    """`index.html` in `root`. Each scan has "name", "status", "message" and "folder", relative to `root`."""
    rows = []
    for scan in scans:
        name, status = scan["name"], scan["status"]
        if status in ("done", "gone") and scan.get("folder"):
            folder = quote(str(scan["folder"]), errors="surrogateescape")
            name = tag("a", name, href=f"./{folder}/{REPORT}")
        rows.append([name, tag("span", status, class_=status), scan.get("message") or ""])
    done = sum(scan["status"] == "done" for scan in scans)
    line = filter(None, ["fbdist sweep", when, f"{done:,} of {len(scans):,} scans done"])
    header = tag("header", tag("h1", root.name), tag("p", " · ".join(line)))
    failure = [tag("p", f"This sweep failed, and the rows are of an earlier one. {error}", class_="warning")]
    (root / "index.html").write_bytes(
        document(root.name, header, *failure * bool(error), table(["Scan", "Status", "Note"], rows))
    )
