"""What a pool needs to know of the work that it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from fbdist.files.location import Location

#: Tasks that a worker holds at once: one computes while the other reads or writes.
TASKS_PER_WORKER = 2
#: What a worker takes before its first task: Python, Ray, Numba and tensorstore.
IDLE_WORKER_BYTES = 320 * 2**20
#: Tells how many tasks are left, and so how many workers are worth asking a cluster for.
Remaining = Callable[[], int]


@dataclass(frozen=True, eq=False)
class Task:
    #: Names the task to a person, as in "block z 0:256, y 0:256, x 256:512".
    label: str
    payload: Any
    blocks: int = 1


class Work(Protocol):
    """The workers' half. Sent to each worker once. Running a task twice, even at once, is harmless."""

    def process(self, payload: Any) -> Any: ...


class Schedule(Protocol):
    """The coordinator's half. The work is over when it has no task to give and none is running."""

    def next_task(self, worker: int) -> Task | None:
        """A task for this worker, or None if there is none for any worker just now."""

    def complete(self, task: Task, result: Any) -> None:
        """Called once for each task that succeeds, however many attempts it took."""


class Pool(ABC):
    #: Called as a task begins to compile a kernel, and as it ends.
    on_compiling: Callable[[], None] = staticmethod(lambda: None)

    @abstractmethod
    def run(self, work: Work, schedule: Schedule, remaining: Remaining | None = None) -> None:
        """Do every task that can be done, and then raise if any could not."""

    def require(self, locations: Sequence[Location]) -> None:  # noqa: B027
        """Name files that a machine must see in order to be given tasks."""

    def events(self) -> dict[str, int]:
        """How many nodes worked, tasks were retried and so on, since `require`."""
        return {}

    def close(self) -> None:  # noqa: B027
        """End the workers."""
