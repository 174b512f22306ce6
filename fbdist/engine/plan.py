"""A plan: the stages of a job, as a value that can be printed and checked before anything runs."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from fbdist.engine.stage import Stage, location_of
from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.geometry.box import Shape
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling, rounded_block
from fbdist.job.document import Document
from fbdist.job.model import Job
from fbdist.job.units import format_bytes
from fbdist.runtime.protocol import IDLE_WORKER_BYTES, TASKS_PER_WORKER
from fbdist.stages.sources import Region, TrackerChoice
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import Layer
from fbdist.storage.record import Record
from fbdist.storage.streamlines import StreamlineStore
from fbdist.storage.volume import Volume

S = TypeVar("S", bound=Stage)
_USUAL_SIDE, _FLAT_SIDE = 256, 2048
_USUAL_OBJECTS, _UNGROUPED_VOXELS = 2000, 2048**3


@dataclass
class Plan:
    """Planners add stages to it in order, and leave in it what later planners need."""

    job: Job
    document: Document
    folder: ResultFolder
    stages: list[Stage] = field(default_factory=list)
    #: The scan's grid. `vox` in the job refers to it, and stored points are relative to it.
    grid: Grid = field(init=False)
    #: The scan, if the modality has one.
    volume: Volume | None = None
    #: Every layer that the stages so far write, by name.
    layers: dict[str, Layer] = field(default_factory=dict)
    streamlines: StreamlineStore | None = None
    #: A modality's own way to run a `tracking.algorithm`, in place of the usual one.
    trackers: dict[str, TrackerChoice] = field(default_factory=dict)
    #: The regions that are already planned, by their dotted key in the job.
    regions: dict[str, Region] = field(default_factory=dict)
    #: What `fbdist plan` shows beside the stages, as JSON. A key ends in its unit.
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def add(self, stage: S) -> S:
        assert all(stage.name != other.name for other in self.stages), stage.name
        if not self._fits(stage.task_bytes):
            needed = format_bytes(worker_bytes(stage.task_bytes))
            raise self.error(
                "execution.memory_per_worker",
                f"{format_bytes(self.job.execution.memory_per_worker)} is too little: {stage.name} needs "
                f"{needed} even with its smallest block. Raise it, or use smaller scales or cells.",
            )
        self.stages.append(stage)
        self.layers |= {layer.name: layer for layer in stage.layers_written}
        stage.most_tasks = self.most_tasks
        return stage

    def error(self, key: str, message: str) -> InputError:
        """An error about a dotted key of the job, with the line where it was written."""
        return self.document.error(key, message)

    def _fits(self, task_bytes: int) -> bool:
        return worker_bytes(task_bytes) <= self.job.execution.memory_per_worker

    def tiling(
        self, shape: Shape, task_bytes: Callable[[Shape], int], unit: Shape = (1, 1, 1), flat: bool = False
    ) -> Tiling:
        """Blocks of whole `unit`s, as near to the requested block as the memory budget allows.

        With `flat`, blocks are one unit thick and correspondingly wider by default.
        """
        side = self.job.execution.block or (_FLAT_SIDE if flat or shape[0] == 1 else _USUAL_SIDE)
        side = min(side, max(shape))
        while side > 8 and not self._fits(task_bytes(rounded_block(shape, side, unit, flat))):
            side = side * 7 // 8 if side <= 32 else (side * 15 // 16) // 16 * 16
        return Tiling(shape, rounded_block(shape, side, unit, flat))

    @property
    def most_tasks(self) -> int | None:
        grids = [layer.grid for layer in self.layers.values()] + (
            [self.grid] if hasattr(self, "grid") else []
        )
        is_large = any(grid.box.size > _UNGROUPED_VOXELS for grid in grids)
        return self.job.execution.objects or (_USUAL_OBJECTS if is_large else None)

    def records(self) -> dict[str, Record]:
        """A blank record for each stage, with its fingerprint. Lists the input files, and reads none."""
        records: dict[str, Record] = {}
        writers: dict[Location, Record] = {}
        identities: dict[int, str] = {}
        for stage in self.stages:
            needs, read = {}, []
            for item in stage.reads:
                if writer := writers.get(location_of(item)):
                    needs[writer.name] = writer.fingerprint
                    read.append(writer.fingerprint)
                else:
                    if id(item) not in identities:
                        identities[id(item)] = self._identity(item)
                    read.append(identities[id(item)])
            outputs = [self.folder.relative(location_of(item)) for item in stage.writes]
            layers = [
                (item.grid.to_json(), vars(item.encoding)) for item in stage.writes if isinstance(item, Layer)
            ]
            text = json.dumps(
                [stage.name, stage.version, stage.settings, read, outputs, layers], sort_keys=True
            )
            records[stage.name] = Record(
                stage.name, hashlib.sha256(text.encode()).hexdigest(), needs, outputs
            )
            writers |= {location_of(item): records[stage.name] for item in stage.writes}
        return records

    def _identity(self, item: Any) -> str:
        if self.folder.location.holds(location_of(item)):
            raise self.error("output", f"holds the input {location_of(item)}. Give a folder of its own.")
        return item.identity()


def worker_bytes(task_bytes: int) -> int:
    return IDLE_WORKER_BYTES + TASKS_PER_WORKER * task_bytes
