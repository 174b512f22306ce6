"""How far a result is, from the store alone, so that any machine can tell."""

from typing import Any

from fbdist.storage.folder import ResultFolder
from fbdist.storage.record import Record


def status_of(folder: ResultFolder) -> dict[str, Any]:
    """As JSON. The status is running, done, failed, interrupted, killed or damaged."""
    holder, summary = folder.holder(), folder.summary()
    status = summary["status"]
    if status == "running" and holder is None:  # asked twice, as a run may have just begun
        holder = folder.holder()
        status = status if holder else folder.summary()["status"].replace("running", "killed")
    stored, stages = folder.records(), {}
    for name, fingerprint in summary.get("planned", {}).items():
        record = stored.get(name)
        stages[name] = _stage(record if record and record.fingerprint == fingerprint else None, status)
    return {
        "status": status,
        "started": summary["started"],
        "seconds": summary.get("seconds"),
        "process": str(holder) if holder else None,
        "error": summary.get("error"),
        "stages": stages,
    }


def _stage(record: Record | None, run_status: str) -> dict[str, Any]:
    if record is None:
        return {"status": "waiting", "done": 0, "total": None}
    unfinished = "running" if run_status == "running" else "unfinished"
    status = "done" if record.complete else "damaged" if record.damaged else unfinished
    return {"status": status, "done": record.done, "total": record.total}
