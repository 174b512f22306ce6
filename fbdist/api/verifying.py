"""Checking a stored result."""

from typing import Any

from fbdist.engine.integrity import find_damage, mark_damaged
from fbdist.runtime.progress import Progress
from fbdist.runtime.protocol import Pool
from fbdist.storage.claim import Claimed
from fbdist.storage.folder import ResultFolder


def verify_folder(folder: ResultFolder, pool: Pool, progress: Progress) -> dict[str, Any]:
    """Read every object, and mark the bad ones for the next run. A sound result is not written to."""
    summary = folder.summary()
    if holder := folder.holder():
        raise Claimed(f"{folder.location}: is in use by a run, {holder}. Verify it when that has ended.")
    pool.require([folder / "run.json"])
    records = folder.records()
    found = {name: find_damage(folder, record, pool, progress) for name, record in records.items()}
    damaged = {name: faults for name, (_, faults) in found.items() if faults}
    if damaged:
        with folder.claim().held():
            if folder.summary() != summary:
                raise Claimed(f"{folder.location}: a run changed it meanwhile. Verify it again.")
            for name, faults in damaged.items():
                mark_damaged(folder, records[name], faults)
            folder.write_summary(summary | {"status": "damaged"})
    return {
        "objects": sum(count for count, _ in found.values()),
        "damaged": {path: fault for faults in damaged.values() for path, fault in faults.items()},
        "unfinished": summary["status"] not in ("done", "damaged"),
    }
