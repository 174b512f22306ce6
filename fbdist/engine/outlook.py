"""What a run would reuse, redo and delete, and why."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from fbdist.engine import donors, guards
from fbdist.engine.plan import Plan
from fbdist.engine.reuse import Holdings
from fbdist.engine.stage import BlockStage, Stage
from fbdist.storage.folder import ResultFolder
from fbdist.storage.record import Record
from fbdist.words import format_seconds, listed

_SHOWN_CHANGES, _SHOWN_NAMES = 8, 12


class Step(NamedTuple):
    stage: str
    #: compute, reuse, resume, repair, take, narrow, redo, keep or delete.
    action: str
    why: str = ""
    #: How long the stored work took that this step discards.
    discarded_seconds: float = 0.0


class Outlook(NamedTuple):
    steps: list[Step]
    #: The keys of the job that differ from the last run's.
    changes: list[str]

    @property
    def discarded_seconds(self) -> float:
        return sum(step.discarded_seconds for step in self.steps)

    def lines(self) -> list[str]:
        """None for a result that starts from nothing."""
        if all(step.action == "compute" for step in self.steps):
            return []
        groups: dict[tuple[str, str], list[str]] = {}
        for step in self.steps:
            groups.setdefault((step.action, step.why), []).append(step.stage)
        lines = [f"Changed: {'; '.join(_shortened(self.changes, _SHOWN_CHANGES))}."] * bool(self.changes)
        for (action, why), names in groups.items():
            lines.append(
                f"{action.capitalize()} {listed(_shortened(names, _SHOWN_NAMES))}{why and ': '}{why}."
            )
        if any(step.action in ("redo", "narrow", "delete") for step in self.steps):
            lines.append(f"The work that is discarded took {format_seconds(self.discarded_seconds)}.")
        return lines

    def to_json(self) -> dict[str, Any]:
        steps = [step._asdict() for step in self.steps]
        return {"changes": self.changes, "steps": steps, "discarded_seconds": self.discarded_seconds}


def foresee(plan: Plan) -> Outlook:
    """Refuses what a run would refuse as it starts. Writes nothing."""
    guards.check_places(plan)
    if plan.job.start_from is None and plan.folder.read_summary() is None:
        return Outlook([Step(stage.name, "compute") for stage in plan.stages], [])
    held = Holdings.of(plan)
    held.find_losses()
    guards.check_room(plan, held)
    return outlook_of(plan, held, donors.start_of(plan, held))


def outlook_of(plan: Plan, held: Holdings, start: Holdings | None) -> Outlook:
    steps = [_step(plan, stage, held, start) for stage in plan.stages]
    dropped = "the job no longer asks for it"
    for name in sorted(held.current.keys() - held.wanted.keys()):
        steps.append(Step(name, "keep", f"{dropped}, but it is still valid"))
    for name in sorted(held.outdated.keys() - held.wanted.keys()):
        steps.append(Step(name, "delete", f"{dropped}, and it is out of date", held.outdated[name].seconds))
    return Outlook(steps, changed_keys(plan, plan.folder) if held.current or held.outdated else [])


def _step(plan: Plan, stage: Stage, held: Holdings, start: Holdings | None) -> Step:
    name, wanted = stage.name, held.wanted[stage.name]
    record, old = held.current.get(name), held.outdated.get(name)
    seconds = old.seconds if old else 0.0
    if record and record.complete:
        return Step(name, "reuse")
    if start and start.is_complete(name):
        return Step(name, "take", f"{start.folder.location} has the same", seconds)
    if record and record.done and isinstance(stage, BlockStage) and record.layout != stage.layout:
        return Step(name, "redo", "it is unfinished, and the block size has changed", record.seconds)
    if record and record.damaged:
        return Step(name, "repair", f"{record.damaged[0]} is missing or corrupt")
    if record and record.done:
        return Step(name, "resume", f"{record.done:,} of {record.total:,} tasks are done")
    sources = (
        [Holdings.of(plan, plan.folder.earlier), held, *filter(None, [start])] if stage.foundation else []
    )
    if donors.earlier_work(stage, wanted, sources):
        unsure = [need for need in stage_names_of_notes(plan, stage) if not held.is_complete(need)]
        proviso = f", if {listed(unsure)} comes out as before" if unsure else ""
        return Step(name, "narrow", f"the new mask is applied to the stored directions{proviso}", seconds)
    return Step(name, "redo", _why(old, wanted), seconds) if old else Step(name, "compute")


def stage_names_of_notes(plan: Plan, stage: Stage) -> list[str]:
    return [each.name for each in plan.stages if any(note in each.writes for note in stage.decisive_notes)]


def _why(old: Record, new: Record) -> str:
    if old.fingerprint == new.fingerprint:
        return "an output has been deleted"
    if not old.fingerprint:
        return "a run had begun to delete it"
    if old.recipe is None or new.recipe is None:
        return "an earlier fbdist made it from other settings, or from files with other times, or wrongly"
    if old.recipe["version"] != new.recipe["version"]:
        return "this fbdist computes it differently"
    if old.recipe["settings"] != new.recipe["settings"]:
        return "its settings have changed"
    if old.recipe["inputs"] != new.recipe["inputs"]:
        return "the input has changed, or how it is read"
    changed = [name for name, need in new.needs.items() if old.needs.get(name) != need]
    return f"it is made from {listed(changed)}" if changed else "what it reads or writes has changed"


def changed_keys(plan: Plan, folder: ResultFolder) -> list[str]:
    """As in "orientation.rho from 4 vox to 3 vox", against the job that a result was last run with."""
    try:
        before = yaml.load((folder / "job.yaml").read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except (FileNotFoundError, yaml.YAMLError):
        return []
    after = plan.job.model_dump(mode="json")
    # An earlier fbdist did not write the keys that came later.
    given = plan.job.model_dump(mode="json", exclude_unset=True)
    return [text for text in _differences("", before, after, given) if not text.startswith("output ")]


def _differences(key: str, before: Any, after: Any, given: Any) -> Iterator[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        given = given if isinstance(given, dict) else {}
        for name in {**after, **before}:
            if name in before or name in given:
                yield from _differences(f"{key}{name}.", before.get(name), after.get(name), given.get(name))
    elif before != after:
        texts = [str(value).replace("'", "") for value in (before, after)]
        if any(isinstance(value, dict) for value in (before, after)) or max(map(len, texts)) > 200:
            yield f"{key[:-1]} is {'new' if before is None else 'gone' if after is None else 'different'}"
        else:
            old, new = ("nothing" if text == "None" else text for text in texts)
            yield f"{key[:-1]} from {old} to {new}"


def _shortened(items: list[str], most: int) -> list[str]:
    return items if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1} more"]
