"""Which of a result's stored work still counts. Finding that out writes nothing."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from fbdist.engine import integrity
from fbdist.engine.fingerprints import blank_records
from fbdist.engine.plan import Plan
from fbdist.engine.stage import Stage
from fbdist.files.identity import By
from fbdist.files.location import Location
from fbdist.files.overlap import side_by_side
from fbdist.storage.folder import ResultFolder
from fbdist.storage.record import Record, digest, still_valid


@dataclass
class Holdings:
    """What a folder holds, against what a plan wants."""

    folder: ResultFolder
    #: Blank records.
    wanted: dict[str, Record]
    current: dict[str, Record]
    #: Their outputs stay until something needs their place, or the run ends.
    outdated: dict[str, Record]
    #: The records that differ from what is stored, in the order in which to save them.
    unsaved: list[Record] = field(default_factory=list)

    @classmethod
    def of(cls, plan: Plan, folder: ResultFolder | None = None) -> Self:
        """Of the plan's own result, or of another."""
        return cls.for_stages(plan.stages, plan.folder, plan.records(), folder or plan.folder, plan.unstored)

    @classmethod
    def for_stages(
        cls,
        stages: Iterable[Stage],
        planned: ResultFolder,
        wanted: dict[str, Record],
        folder: ResultFolder,
        unstored: Mapping[str, Any],
    ) -> Self:
        stored, stages, unsaved = folder.records(), list(stages), []
        if any(name in wanted and r.fingerprint and r.recipe is None for name, r in stored.items()):
            unsaved = _adopt(stages, stored, wanted, blank_records(stages, planned, By.TIMES))
        claimed = {path for record in wanted.values() for path in record.outputs}
        prints = {name: record.fingerprint for name, record in wanted.items()}
        for name in unstored.keys() & stored.keys():  # it would pass for this job's
            if (recipe := stored[name].recipe) and recipe["settings"] != digest(unstored[name]):
                prints[name] = "other settings"
        valid = still_valid(stored, prints, claimed)

        def is_there(record: Record) -> bool:
            outputs = [folder / path for path in record.outputs if path not in record.spare]
            return not record.complete or all(side_by_side(Location.exists, outputs))

        current = {name: record for name, record in valid.items() if is_there(record)}
        outdated = {name: record for name, record in stored.items() if name not in current}
        return cls(folder, wanted, current, outdated, unsaved)

    def is_complete(self, name: str) -> bool:
        return name in self.current and self.current[name].complete

    def find_losses(self) -> None:
        """A lost chunk reads as zeros, so what is about to be read is listed first."""
        checked: set[str] = set()
        for name in reversed(self.wanted):
            for need in set() if self.is_complete(name) else self.wanted[name].needs.keys() - checked:
                checked.add(need)
                if self.is_complete(need) and (
                    lost := integrity.lost_objects(self.folder, self.current[need])
                ):
                    self.current[need].mark_damaged(lost)
                    self.unsaved.append(self.current[need])

    def save(self) -> None:
        while self.unsaved:
            self.folder.save(self.unsaved.pop(0))


def is_finished(plan: Plan) -> bool:
    """Whether a run would find nothing to do."""
    summary = plan.folder.read_summary()
    if summary is None or summary["status"] != "done":
        return False
    held = Holdings.of(plan)
    return summary["stages"].keys() == held.wanted.keys() and all(map(held.is_complete, held.wanted))


def _adopt(
    stages: list[Stage], stored: dict[str, Record], wanted: dict[str, Record], released: dict[str, Record]
) -> list[Record]:
    """Give today's fingerprints to the first release's records, which knew an input by its times."""
    same = {
        n for n, record in released.items() if n in stored and stored[n].fingerprint == record.fingerprint
    }
    # What the release left out of a fingerprint may have changed, unless a later stage shows otherwise.
    same -= {s.name for s in stages if s.as_released and not any(s.name in stored[n].needs for n in same)}
    renamed = {released[name].fingerprint: wanted[name].fingerprint for name in same}
    old = [
        r
        for r in stored.values()
        if r.recipe is None and (r.name in same or renamed.keys() & r.needs.values())
    ]
    for record in old:
        record.needs = {name: renamed.get(need, need) for name, need in record.needs.items()}
        if record.name in same:
            new = wanted[record.name]
            record.fingerprint, record.needs = new.fingerprint, new.needs
            record.recipe, record.basis = new.recipe, new.basis
    return sorted(old, key=lambda record: record.name in same)
