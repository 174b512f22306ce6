"""One pass over an inbox, and its summaries."""

import contextlib
import datetime
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fbdist.engine.reuse import is_finished
from fbdist.engine.runner import run_plan
from fbdist.errors import FbdistError, InputError
from fbdist.files.failures import scrubbed
from fbdist.files.location import Location
from fbdist.job.document import Document
from fbdist.pipeline import make_plan
from fbdist.report.page import write_index, write_report
from fbdist.runtime.pools import LazyPool
from fbdist.runtime.progress import Progress
from fbdist.storage.claim import Claimed
from fbdist.storage.folder import REPORT, ResultFolder
from fbdist.storage.version import FORMAT_VERSION
from fbdist.sweep.inbox import Arrival, arrivals
from fbdist.sweep.template import job_for

STATUSES = ("processed", "unchanged", "settling", "busy", "failed")
SUMMARY, _FORMAT = "sweep.json", "fbdist sweep"


@dataclass
class Sweeper:
    inbox: Location
    template: Location
    root: Location
    settle_seconds: float
    #: `--set`, applied to the template.
    overrides: dict[str, Any]
    workers: int | None
    address: str | None
    progress: Progress

    def sweep(self, tell: Callable[[dict[str, Any]], None]) -> dict[str, Any]:
        """Return the content of `sweep.json`. `tell` gets each scan's outcome as it is known."""
        started = _now()
        try:
            scans = self._each_scan(tell)
        except Exception as error:
            with contextlib.suppress(FbdistError, OSError):  # the first error is the one to tell
                if earlier := self._earlier():
                    self._write(earlier | {"ok": False, "error": _cause(error), "started": started})
            raise
        earlier, names = self._earlier(), {scan["name"] for scan in scans}
        gone = [s for s in earlier.get("scans", []) + earlier.get("gone", []) if s["name"] not in names]
        counts = Counter(scan["status"] for scan in scans)
        summary = {"format": _FORMAT, "format_version": FORMAT_VERSION, "ok": not counts["failed"]}
        summary |= {"inbox": self.inbox.url, "started": started}
        summary |= {"counts": {status: counts[status] for status in STATUSES}, "scans": scans}
        return self._write(summary | {"gone": [s for s in gone if (self.root / s["name"] / REPORT).exists()]})

    def _each_scan(self, tell: Callable[[dict[str, Any]], None]) -> list[dict[str, Any]]:
        self._pool = LazyPool(self.workers, 0, self.address)
        document, scans = Document.read(self.template), []
        for key, value in self.overrides.items():
            document.set(key, value, "--set")
        self._check_places()
        found = arrivals(self.inbox, [self.root, self.template])
        names = Counter(arrival.name.lower() for arrival in found)  # some file systems ignore case
        try:
            for arrival in found:
                scans.append(self._outcome(document, arrival, names[arrival.name.lower()] > 1))
                tell(scans[-1])
        finally:
            self._pool.close()
        return scans

    def _earlier(self) -> dict[str, Any]:
        """What the last sweep into this root wrote, if any did."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError):
            summary = (self.root / SUMMARY).read_json()
            if isinstance(summary, dict) and summary.get("format") == _FORMAT:
                return summary
        return {}

    def _write(self, summary: dict[str, Any]) -> dict[str, Any]:
        summary["ended"] = _now()
        (self.root / SUMMARY).write_json(summary)
        rows = [_index_row(scan) for scan in summary["scans"]]
        for scan in summary.get("gone", []):
            note = f"It has left the inbox, and its result is kept. {scan['message']}"
            rows.append(_index_row(scan | {"status": "gone", "message": note.strip()}))
        write_index(
            self.root, rows, f"{summary['ended'][:16].replace('T', ' ')} UTC", summary.get("error", "")
        )
        return summary

    def _check_places(self) -> None:
        entry = self.inbox.stat()
        is_empty_prefix = entry is None and self.inbox.url.startswith(("s3://", "gs://"))
        if not is_empty_prefix and (entry is None or not entry.is_dir or self.inbox.url.startswith("http")):
            raise InputError(
                f"{self.inbox}: is not a folder that can be listed. Give the folder of the scans."
            )
        self.root.check_writable()
        if self.root == self.inbox or ResultFolder(self.root).read_summary():
            raise InputError(f"{self.root}: is the inbox, or one run's result. Give a folder of its own.")

    def _outcome(self, template: Document, arrival: Arrival, is_ambiguous: bool) -> dict[str, Any]:
        began = time.monotonic()
        try:
            if is_ambiguous or arrival.name in (SUMMARY, "index.html"):
                raise InputError(f"{arrival.location}: the result name {arrival.name} is taken. Rename it.")
            status, message = self._process(template, arrival)
        except Claimed as error:
            status, message = "busy", str(error)
        except Exception as error:
            status, message = "failed", _cause(error)
        outcome = {"name": arrival.name, "status": status, "message": message}
        return outcome | {"input": arrival.location.url, "seconds": round(time.monotonic() - began, 3)}

    def _process(self, template: Document, arrival: Arrival) -> tuple[str, str]:
        if self.settle_seconds and time.time() - arrival.last_modified() < self.settle_seconds:
            return "settling", f"was modified within the last {self.settle_seconds:g} s"
        plan = make_plan(job_for(template, self.template.parent, arrival, self.root / arrival.name))
        if is_finished(plan) and (plan.folder / REPORT).exists():
            return "unchanged", " ".join(plan.folder.summary()["warnings"])
        if (memory := plan.job.execution.memory_per_worker) != self._pool.memory_per_worker:
            self._pool.close()
            self._pool = LazyPool(self.workers, memory, self.address)
        return "processed", " ".join(run_plan(plan, self._pool, self.progress, write_report)["warnings"])


def _index_row(scan: dict[str, Any]) -> dict[str, Any]:
    row = scan | {"folder": scan["name"]}
    if scan["status"] in ("processed", "unchanged"):
        row |= {"status": "done", "message": f"{scan['status'].capitalize()}. {scan['message']}".strip()}
    return row


def _cause(error: Exception) -> str:
    return scrubbed(str(error) if isinstance(error, FbdistError) else f"{type(error).__name__}: {error}")


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
