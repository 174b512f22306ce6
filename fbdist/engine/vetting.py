"""Running the stages that may refuse a job apart from the result, so that a refusal changes nothing in it."""

from collections.abc import Callable
from dataclasses import replace

from fbdist.engine.plan import Plan
from fbdist.engine.reuse import Holdings
from fbdist.engine.stage import Stage
from fbdist.engine.working import Summary, Working
from fbdist.errors import InputError
from fbdist.storage.folder import PendingFolder


def vet(plan: Plan, held: Holdings, working_in: Callable[[Plan, Holdings], Working]) -> dict[str, Summary]:
    """Their work is left in the pending folder, for the run to take. Gives its summary by stage."""
    passed = (plan.folder.read_summary() or {}).get("planned", {})
    names = {
        name
        for name in _checks(plan, held)
        if name not in held.current and passed.get(name) != held.wanted[name].fingerprint
    }
    if not names or not (held.current or held.outdated):
        return {}
    kept = {name: record for name, record in held.current.items() if record.complete}
    folder, done = PendingFolder(plan.folder.pending.location, plan.folder, kept), dict[str, Summary]()
    try:
        while True:
            apart = plan.replan(folder)
            apart = replace(apart, stages=tuple(_with_needs(apart, names)))
            working = working_in(apart, Holdings.of(apart))
            for stage in (stage for stage in apart.stages if stage.name not in (*kept, *done)):
                done[stage.name] = working.stage(stage, apart.stages)
                if stage.replans:
                    break
            else:
                return done
    except InputError:
        plan.folder.pending.delete()
        raise


def _checks(plan: Plan, held: Holdings) -> list[str]:
    """Less those that wait for the directions, which are too large to be held twice."""
    late: set[str] = set()
    for stage in plan.stages:
        if not held.is_complete(stage.name) and (
            stage.foundation or late & held.wanted[stage.name].needs.keys()
        ):
            late.add(stage.name)
    return [stage.name for stage in plan.stages if stage.may_refuse and stage.name not in late]


def _with_needs(plan: Plan, names: set[str]) -> list[Stage]:
    records, names = plan.records(), set(names)
    for name in reversed(records):
        if name in names:
            names |= records[name].needs.keys()
    return [stage for stage in plan.stages if stage.name in names]
