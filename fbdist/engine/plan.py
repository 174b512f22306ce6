"""A plan: the stages of a job, as a value that can be printed and checked before anything runs."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from fbdist.engine.stage import Item, Stage, location_of
from fbdist.errors import InputError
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
    #: Plans the job again, after a stage has found out what the later ones depend on.
    replan: Callable[[], Any]

    def error(self, key: str, message: str) -> InputError:
        """An error about a dotted key of the job, with the line where it was written."""
        return self.document.error(key, message)

    def records(self) -> dict[str, Record]:
        return blank_records(self.stages, self.folder, self.document)

    def making(self, items: Iterable[Item]) -> Self:
        """With only the stages that these things need."""
        wanted, kept = set(map(location_of, items)), list[Stage]()
        for stage in reversed(self.stages):
            if wanted.intersection(map(location_of, stage.writes)):
                kept.insert(0, stage)
                wanted.update(map(location_of, stage.reads))
        return replace(self, stages=tuple(kept))


def blank_records(stages: Iterable[Stage], folder: ResultFolder, document: Document) -> dict[str, Record]:
    """A record for each stage, with its fingerprint. Lists the input files, and reads none."""
    records: dict[str, Record] = {}
    writers: dict[Location, Record] = {}
    identities: dict[int, str] = {}

    def identity(item: Any) -> str:
        if folder.location.holds(location_of(item)):
            raise document.error("output", f"holds the input {location_of(item)}. Give a folder of its own.")
        if id(item) not in identities:
            identities[id(item)] = item.identity()
        return identities[id(item)]

    for stage in stages:
        sources = [(item, writers.get(location_of(item))) for item in stage.reads]
        read = [writer.fingerprint if writer else identity(item) for item, writer in sources]
        needs = {writer.name: writer.fingerprint for _, writer in sources if writer}
        outputs = [folder.relative(location_of(item)) for item in stage.writes]
        layers = [(layer.grid.to_json(), vars(layer.encoding)) for layer in stage.layers_written]
        text = json.dumps([stage.name, stage.version, stage.settings, read, outputs, layers], sort_keys=True)
        records[stage.name] = Record(stage.name, hashlib.sha256(text.encode()).hexdigest(), needs, outputs)
        writers |= {location_of(item): records[stage.name] for item in stage.writes}
    return records


def worker_bytes(task_bytes: int) -> int:
    return IDLE_WORKER_BYTES + TASKS_PER_WORKER * task_bytes
