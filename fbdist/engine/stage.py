"""What a stage is: numbered tasks that read some things and write others."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from fbdist.files.handles import Reopens
from fbdist.files.location import Location
from fbdist.files.overlap import side_by_side
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.extents import outside
from fbdist.geometry.tiling import Tiling
from fbdist.runtime.protocol import Schedule, Task
from fbdist.storage import outbox
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import Layer
from fbdist.storage.note import Note
from fbdist.storage.record import IDLE, NOT_DONE, Outcome, Record, digest
from fbdist.storage.tally import Tally, merge

#: The most blocks in one task. Of the usual size they take about a minute, and make objects of 6 GB.
MOST_GROUPED = 64


class Located(Protocol):
    @property
    def location(self) -> Location: ...


#: Something that a stage reads or writes. What no stage writes is an input, and must have an `identity()`.
Item = Location | Located
MarkDone = Callable[[int, Outcome], None]
R = TypeVar("R", bound=tuple[Any, ...])


def location_of(item: Item) -> Location:
    return item if isinstance(item, Location) else item.location


class Stage(Reopens, ABC):
    """Building a stage reads no voxels and writes nothing.

    `process` runs on workers, in a pickled copy. All else runs on the coordinator.
    """

    #: Unique in a run, and fit for a file name.
    name: str
    #: Raise it when the same settings come to give other values, so that stored results are redone.
    version = 1
    reads: Sequence[Item] = ()
    #: Deleted before the stage starts afresh.
    writes: Sequence[Item] = ()
    #: Whatever else decides the output, as JSON. Never a block size, and never a path.
    settings: Any = None
    #: The most memory that one task takes.
    task_bytes = 0
    #: Whether its findings stand at the top of the report.
    gives_verdict = False
    #: Whether it looks at a few samples, however large the scan.
    only_samples = False
    #: That all its tasks work through, for showing a rate.
    voxels: int | None = None
    #: What the plan requests. It keeps down the number of stored objects.
    most_tasks: int | None = None
    #: Whether it finds out what later stages depend on, so that the job is planned again after it.
    replans = False
    #: Whether it may find the job or an input to be wrong. It then runs before any stored work is touched.
    may_refuse = False
    #: Layers that it stores for the sake of later runs. They are in no fingerprint.
    keeps: Sequence[Layer] = ()
    #: Its settings and reads as the first release's fingerprints have them, where those left something out.
    as_released: tuple[Any, Sequence[Item]] | None = None
    #: For a stage that can build on its earlier work: the settings and reads that must not have changed.
    foundation: tuple[Any, Sequence[Item]] | None = None
    #: The notes among those reads that count by their values alone, whatever they were made from.
    decisive_notes: Sequence[Note] = ()

    @property
    def layers_written(self) -> list[Layer]:
        return [item for item in self.writes if isinstance(item, Layer)]

    def prepare(self) -> None:
        """Called when the stages before it are complete, and before the methods below."""

    def terms(self) -> Any:
        """With a `foundation`: what a later run must know of this one to build on it, as JSON."""
        return {"notes": digest([note.value for note in self.decisive_notes])}

    def may_build_on(self, earlier: Record) -> bool:
        """Asked of work on the same basis, before the run."""
        return False

    def builds_on(self, earlier: Record) -> bool:
        return earlier.terms["notes"] == self.terms()["notes"]

    def build_on(self, folder: ResultFolder, earlier: Record) -> None:
        """The folder holds that work until this stage is complete. The values must not depend on it."""
        raise NotImplementedError

    @property
    def tasks(self) -> int:
        return 1

    @property
    def blocks_per_task(self) -> int:
        return 1

    @property
    def layout(self) -> Any:
        """How the work is cut into tasks, as JSON."""
        return self.tasks

    def first_states(self) -> NDArray[np.uint8]:
        """For its record: which tasks are to be done, and which are idle."""
        return np.zeros(self.tasks, np.uint8)

    def idle_tally(self) -> Tally:
        """What the idle tasks would count."""
        return {}

    @property
    def share(self) -> float:
        """The part of its `voxels` that it works on."""
        return 1

    def create(self) -> None:
        """Make the empty outputs."""

    def label(self, index: int) -> str:
        return f"{self.name} task {index}"

    def schedule(self, missing: Iterable[int], mark_done: MarkDone) -> Schedule:
        return InOrder(self, missing, mark_done)

    def fuses_with(self, host: "BlockStage") -> bool:
        """Whether it can be done block by block with an earlier stage (see `fused`).

        Its tasks must then read just one of the host's blocks each, count nothing, and make zeros of zeros.
        """
        return False

    def fused_tasks(self, task: int) -> list[int]:
        """Its tasks that are done with a task of the host."""
        return [task]

    def process_fused(self, block: int) -> None:
        """Do its work on the host's block of this number."""
        raise NotImplementedError

    @abstractmethod
    def process(self, payload: Any) -> Any:
        """Do one task. Under the default schedule it gets the task's number and returns a tally or None."""

    def gathered(self, record: Record) -> Any:
        """What the methods below are given: the merged tally of the tasks."""
        return record.tally

    def finish(self, gathered: Any, /) -> None:
        """Called when all tasks are done. It may be called again after a crash."""
        side_by_side(Layer.publish, self.layers_written)

    def findings(self, gathered: Any, /) -> list[str]:
        """Lines for the closing summary."""
        return []

    def warnings(self, gathered: Any, /) -> list[str]:
        return []

    def checksum(self, gathered: Any, /) -> int | None:
        """The CRC-32 of its one file, if it knows that, so that the file need not be read again."""
        return None


class ResultStage(Stage, Generic[R]):
    """Each task finds something out, and returns it as a named tuple of JSON values, or None.

    `finish`, `findings` and `warnings` get these by task, in order.
    """

    result: type[R]

    @abstractmethod
    def process(self, payload: int) -> R | None: ...

    def gathered(self, record: Record) -> dict[int, R]:
        return {n: self.result(*record.results[str(n)]) for n in sorted(map(int, record.results))}


class InOrder:
    """The schedule of tasks that do not depend on each other."""

    def __init__(self, stage: Stage, missing: Iterable[int], mark_done: MarkDone) -> None:
        self._tasks = (Task(stage.label(index), index, stage.blocks_per_task) for index in missing)
        self._mark_done = mark_done

    def next_task(self, worker: int) -> Task | None:
        return next(self._tasks, None)

    def complete(self, task: Task, result: Outcome | None) -> None:
        self._mark_done(task.payload, result or {})


class BlockStage(Stage):
    """One task per block, or in a very large scan per group of blocks, which it takes one by one.

    Each layer that it writes has the tiling's shape, and one object per task.
    """

    tiling: Tiling
    #: False for a stage that must have a task for each block.
    may_group = True
    #: Of the tiling's voxels. Blocks that miss it are left out, as they would store nothing.
    extent: Box | None = None

    @property
    def worked(self) -> Box:
        """The blocks that are not left out, together. There is at least one."""
        whole, block = Box.of(self.tiling.shape), self.tiling.block
        extent = whole.clipped(self.extent or whole)
        return (extent if extent.size else Box.of((1, 1, 1))).coarsened(block).scaled(block).clipped(whole)

    @property
    def share(self) -> float:
        return self.worked.size / math.prod(self.tiling.shape)

    def count_outside(self, box: Box) -> Tally:
        """What `process_block` would count in a box of any size that misses the extent."""
        return {}

    def count_around(self, outer: Box, inner: Box) -> Tally:
        total: Tally = {}
        for box in outside(outer, inner):
            merge(total, self.count_outside(box))
        return total

    def first_states(self) -> NDArray[np.uint8]:
        states = np.full(self.task_tiling.counts, IDLE, np.uint8)
        states[self.worked.coarsened(self.task_tiling.block).slices] = NOT_DONE
        return states.ravel()

    def idle_tally(self) -> Tally:
        task = self.task_tiling.block
        return self.count_around(Box.of(self.tiling.shape), self.worked.coarsened(task).scaled(task))

    @property
    def group(self) -> Shape:
        """The blocks along each side of a task."""
        most = self.most_tasks if self.may_group else None
        return self.tiling.group_for(most, MOST_GROUPED) if most else (1, 1, 1)

    @property
    def blocks_per_task(self) -> int:
        return math.prod(self.group)

    @property
    def task_tiling(self) -> Tiling:
        return self.tiling.grouped(self.group)

    @property
    def tasks(self) -> int:
        return len(self.task_tiling)

    @property
    def layout(self) -> Any:
        return [*self.tiling.block, *(self.group if self.group != (1, 1, 1) else ())]

    def prepare(self) -> None:
        self.voxels = self.voxels or Box.of(self.tiling.shape).size

    def create(self) -> None:
        side_by_side(
            lambda layer: layer.create(self.tiling_of(layer).block, self.group),
            [*self.layers_written, *self.keeps],
        )

    def tiling_of(self, layer: Layer) -> Tiling:
        """How its blocks cut a layer that it writes. One on a finer grid has as many, and larger."""
        return self.tiling

    def label(self, index: int) -> str:
        return f"{self.name} block {self.task_tiling[index]}"

    def writes_in_blocks(self, layer: Item, block: Shape, group: Shape) -> bool:
        """Whether it writes the layer, cut as a tiling with this block and group would cut it."""
        if not (isinstance(layer, Layer) and any(item is layer for item in self.layers_written)):
            return False
        ours = self.tiling_of(layer)
        same_cut = all(
            a == b or min(a, b) >= n for a, b, n in zip(block, ours.block, ours.shape, strict=True)
        )
        return same_cut and group == self.group and layer.grid.shape == ours.shape

    def process(self, payload: int) -> Tally | None:
        if self.group == (1, 1, 1):
            return self.process_block(self.tiling[payload])
        return self.over_blocks(payload, lambda block: self.process_block(self.tiling[block]))

    def over_blocks(self, task: int, work: Callable[[int], Tally | None]) -> Tally:
        """Do some work on each block of a task, by number. What it writes is stored by the end."""
        box = self.task_tiling[task]
        total, inner = self.count_around(box, self.worked), box.clipped(self.worked)
        with outbox.sending(gathers=self.group != (1, 1, 1)):
            for block in self.tiling.within(inner) if inner.size else []:
                merge(total, work(block) or {})
        return total

    def process_fused(self, block: int) -> None:
        self.process_block(self.tiling[block])

    @abstractmethod
    def process_block(self, box: Box) -> Tally | None: ...
