"""What a stage is: numbered tasks that read some things and write others."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

from fbdist.files.handles import Reopens
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.tiling import Tiling
from fbdist.runtime.protocol import Schedule, Task
from fbdist.storage.layer import Layer
from fbdist.storage.tally import Tally


class Located(Protocol):
    @property
    def location(self) -> Location: ...


#: Something that a stage reads or writes. What no stage writes is an input, and must have an `identity()`.
Item = Location | Located
MarkDone = Callable[[int, Tally], None]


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
    #: For showing a rate.
    voxels_per_task: float | None = None

    def prepare(self) -> None:
        """Called when the stages before it are complete, and before the methods below."""

    @property
    def tasks(self) -> int:
        return 1

    @property
    def layout(self) -> Any:
        """How the work is cut into tasks, as JSON."""
        return self.tasks

    def create(self) -> None:
        """Make the empty outputs."""

    def label(self, index: int) -> str:
        return f"{self.name} task {index}"

    def schedule(self, missing: Iterable[int], mark_done: MarkDone) -> Schedule:
        return InOrder(self, missing, mark_done)

    def rides(self, host: "BlockStage") -> bool:
        """Whether it can be done block by block with an earlier stage (see `convoy`).

        Its tasks must then read just one of the host's blocks each, count nothing, and make zeros of zeros.
        """
        return False

    def riding_tasks(self, block: int) -> list[int]:
        """Its tasks that read a block of the host."""
        return [block]

    @abstractmethod
    def process(self, payload: Any) -> Any:
        """Do one task. Under the default schedule it gets the task's number and returns a tally or None."""

    def finish(self, tally: Tally) -> None:
        """Called when all tasks are done, with their merged tally. It may be called again after a crash."""
        for item in self.writes:
            if isinstance(item, Layer):
                item.publish()

    def findings(self, tally: Tally) -> list[str]:
        """Lines for the closing summary."""
        return []

    def warnings(self, tally: Tally) -> list[str]:
        return []


class InOrder:
    """The schedule of tasks that do not depend on each other."""

    def __init__(self, stage: Stage, missing: Iterable[int], mark_done: MarkDone) -> None:
        self._tasks = (Task(stage.label(index), index) for index in missing)
        self._mark_done = mark_done

    def next_task(self, worker: int) -> Task | None:
        return next(self._tasks, None)

    def complete(self, task: Task, result: Tally | None) -> None:
        self._mark_done(task.payload, result or {})


class BlockStage(Stage):
    """One task per block. Each layer that it writes has the tiling's shape, and one object per block."""

    tiling: Tiling

    @property
    def tasks(self) -> int:
        return len(self.tiling)

    @property
    def layout(self) -> Any:
        return list(self.tiling.block)

    def prepare(self) -> None:
        self.voxels_per_task = self.voxels_per_task or Box.of(self.tiling.shape).size / self.tasks

    def create(self) -> None:
        for item in self.writes:
            if isinstance(item, Layer):
                item.create(self.tiling.block)

    def label(self, index: int) -> str:
        return f"{self.name} block {self.tiling[index]}"

    def writes_in_blocks(self, layer: Item, block: Shape) -> bool:
        """Whether it writes the layer, cut as a tiling with this block would cut it."""
        same_cut = all(
            a == b or min(a, b) >= n
            for a, b, n in zip(block, self.tiling.block, self.tiling.shape, strict=True)
        )
        return same_cut and any(item is layer for item in self.writes)

    def process(self, payload: int) -> Tally | None:
        return self.process_block(self.tiling[payload])

    @abstractmethod
    def process_block(self, box: Box) -> Tally | None: ...
