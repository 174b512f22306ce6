"""Finished work that lies in another folder: taking it as it is, or building on it."""

from fbdist.engine import integrity
from fbdist.engine.plan import Plan
from fbdist.engine.reuse import Holdings
from fbdist.engine.stage import Stage
from fbdist.errors import RunError
from fbdist.files.overlap import side_by_side
from fbdist.storage.folder import ResultFolder
from fbdist.storage.record import Record


def is_whole(folder: ResultFolder, record: Record) -> bool:
    return (
        record.complete
        and folder.contents(record.name) is not None
        and not integrity.lost_objects(folder, record)
    )


def hand_over(donor: ResultFolder, record: Record, folder: ResultFolder) -> None:
    """Copy a finished stage's files and their list, but not its record, into an empty place."""
    listed = donor.contents(record.name) or {}
    try:
        side_by_side(lambda path: (donor / path).copy_to(folder / path), listed)
        after = donor.record(record.name)
    except FileNotFoundError:
        after = None
    # A run disowns a stage before it deletes a file of it.
    if after is None or not after.complete or after.seconds != record.seconds:
        raise RunError(f"{donor.location}: another run changed it while it was being read.")
    folder.save_contents(record.name, listed)


def earlier_work(stage: Stage, wanted: Record, holdings: list[Holdings]) -> list[tuple[ResultFolder, Record]]:
    """Earlier work of the stage that it might build on, going by what is known before the run."""
    found = [(held.folder, (held.current | held.outdated).get(stage.name)) for held in holdings]
    return [
        (folder, record)
        for folder, record in found
        if record and wanted.basis and record.basis == wanted.basis and record.terms is not None
        if stage.may_build_on(record) and is_whole(folder, record)
    ]


def start_of(plan: Plan, held: Holdings) -> Holdings | None:
    """What the job's `start_from` holds. It is not looked at once the result has its own directions."""
    location = plan.job.start_from
    # The plan after a stage that replans is a guess, until that has run.
    decisive = [s for s in plan.stages if s.replans][:1] or [s for s in plan.stages if s.foundation]
    if location is None or (decisive and held.is_complete(decisive[0].name)):
        return None
    if (folder := ResultFolder(location)).read_summary() is None:
        raise plan.error(
            "start_from", f"{location} is not an fbdist result. Give the output folder of a run."
        )
    if not decisive:
        message = "shares stored directions, and the job stores none. Turn off fod.only and tracking.only."
        raise plan.error("start_from", message)
    theirs, stage = Holdings.of(plan, folder), decisive[0]
    if theirs.is_complete(stage.name) and is_whole(folder, theirs.current[stage.name]):
        return theirs
    if earlier_work(stage, held.wanted[stage.name], [theirs]):
        return theirs
    if (record := theirs.outdated.get(stage.name)) and record.complete:
        from fbdist.engine.outlook import changed_keys

        keys = [key for key in changed_keys(plan, folder) if key.startswith(("input", "orientation", "mask"))]
        cause = f"its job differs: {'; '.join(keys[:5])}" if keys else "an input file differs"
        remedy = "Give the same input and orientation, and a mask that is no looser."
        raise plan.error("start_from", f"{location} holds other directions, as {cause}. {remedy}")
    raise plan.error(
        "start_from", f"{location} has no finished {stage.name}. Verify it, and run its job again."
    )
