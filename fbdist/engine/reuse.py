"""Which of a result's stored work still counts."""

from fbdist.engine import integrity
from fbdist.engine.plan import Plan
from fbdist.files.location import Location
from fbdist.files.overlap import side_by_side
from fbdist.storage.folder import ResultFolder
from fbdist.storage.record import Record


def is_finished(plan: Plan) -> bool:
    """Whether a run would find nothing to do. Writes nothing."""
    summary = plan.folder.read_summary()
    if summary is None or summary["status"] != "done":
        return False
    wanted = plan.records()
    current = _current(plan.folder, plan.folder.records(), wanted)
    return summary["stages"].keys() == wanted.keys() and all(
        n in current and current[n].complete for n in wanted
    )


def keep_current(folder: ResultFolder, wanted: dict[str, Record]) -> dict[str, Record]:
    """Discard all stored work that is outdated, before anything runs, and return a record for each stage."""
    stored = folder.records()
    current = _current(folder, stored, wanted)
    folder.discard([record for name, record in stored.items() if name not in current])
    records = wanted | current
    # A lost chunk reads as zeros, so what is about to be read is listed first.
    checked: set[str] = set()
    for name in reversed(wanted):
        for need in set() if records[name].complete else records[name].needs.keys() - checked:
            checked.add(need)
            if records[need].complete and (lost := integrity.lost_objects(folder, records[need])):
                integrity.mark_damaged(folder, records[need], lost)
    return records


def _current(folder: ResultFolder, stored: dict[str, Record], wanted: dict[str, Record]) -> dict[str, Record]:
    """A stage that the job no longer asks for stays as long as what it was made from is unchanged."""
    claimed = {path for record in wanted.values() for path in record.outputs}

    def is_current(name: str, fingerprint: str) -> bool:
        if name in wanted:
            return wanted[name].fingerprint == fingerprint
        record = stored.get(name)
        if record is None or record.fingerprint != fingerprint or not (record.complete and record.needs):
            return False
        return claimed.isdisjoint(record.outputs) and all(is_current(*need) for need in record.needs.items())

    def is_there(record: Record) -> bool:
        return not record.complete or all(side_by_side(Location.exists, [folder / p for p in record.outputs]))

    return {name: r for name, r in stored.items() if is_current(name, r.fingerprint) and is_there(r)}
