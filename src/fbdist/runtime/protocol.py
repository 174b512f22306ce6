"""What a pool needs to know of the work that it runs."""

from dataclasses import dataclass
from typing import Any, Protocol

#: Tasks that a worker holds at once: one computes while the other reads or writes.
TASKS_PER_WORKER = 2
#: What a worker takes before its first task: Python, Ray, Numba and tensorstore.
IDLE_WORKER_BYTES = 320 * 2**20


@dataclass(frozen=True, eq=False)
class Task:
    #: Names the task to a person, as in "block z 0:256, y 0:256, x 256:512".
    label: str
    payload: Any


class Work(Protocol):
    """The workers' half. It is sent to each worker once. Running a task twice must be harmless."""

    def process(self, payload: Any) -> Any: ...


class Schedule(Protocol):
    """The coordinator's half. The work is over when it has no task to give and none is running."""

    def next_task(self, worker: int) -> Task | None:
        """A task for this worker, or None if there is none just now."""

    def complete(self, task: Task, result: Any) -> None:
        """Called once for each task that succeeds, however many attempts it took."""


class Pool(Protocol):
    def run(self, work: Work, schedule: Schedule) -> None: ...

    def close(self) -> None: ...
