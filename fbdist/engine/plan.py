"""A plan: the stages of a job, as a value that can be printed and checked before anything runs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from fbdist.engine.fingerprints import blank_records
from fbdist.engine.stage import Item, Stage, location_of
from fbdist.errors import InputError
from fbdist.files.identity import By
from fbdist.files.location import Location
from fbdist.job.document import Document
from fbdist.job.model import Job
from fbdist.runtime.protocol import IDLE_WORKER_BYTES, TASKS_PER_WORKER
from fbdist.storage.folder import ResultFolder
from fbdist.storage.record import Record


@dataclass(frozen=True)
class Plan:
    job: Job
    document: Document
    folder: ResultFolder
    stages: tuple[Stage, ...]
    #: What `fbdist plan` shows beside the stages, as JSON. A key ends in its unit. Nothing is decided by it.
    facts: Mapping[str, Any]
    warnings: tuple[str, ...]
    #: Plans the job again, after a stage has found out what the later ones depend on, or for
    #: another folder.
    replan: Callable[[ResultFolder], Any]
    #: By name, the settings of stages whose work the job does without storing it.
    unstored: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    #: Looks at the finished result, and gives warnings about it.
    doubts: Callable[[], Iterable[str]] = field(default=tuple, kw_only=True)
    #: How inputs are known again.
    inputs_by: By = field(default=By.CONTENT, kw_only=True)

    def error(self, key: str, message: str) -> InputError:
        """An error about a dotted key of the job, with the line where it was written."""
        return self.document.error(key, message)

    def records(self) -> dict[str, Record]:
        return blank_records(self.stages, self.folder, self.inputs_by)

    @property
    def inputs(self) -> list[Location]:
        """What stages read, and none writes."""
        written = {location_of(item) for stage in self.stages for item in stage.writes}
        read = dict.fromkeys(location_of(item) for stage in self.stages for item in stage.reads)
        return [location for location in read if location not in written]

    def making(self, items: Iterable[Item]) -> Self:
        """With only the stages that these things need."""
        wanted, kept = set(map(location_of, items)), list[Stage]()
        for stage in reversed(self.stages):
            if wanted.intersection(map(location_of, stage.writes)):
                kept.insert(0, stage)
                wanted.update(map(location_of, stage.reads))
        return replace(self, stages=tuple(kept))


def worker_bytes(task_bytes: int) -> int:
    return IDLE_WORKER_BYTES + TASKS_PER_WORKER * task_bytes
