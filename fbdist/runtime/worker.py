"""The actor: it holds one piece of work at a time, and runs its tasks."""

import contextlib
import os
import pickle
import queue
from typing import Any

from fbdist.files.overlap import taking_turns
from fbdist.runtime import compiling
from fbdist.runtime.allocator import keep_freed_memory
from fbdist.runtime.failure import Failure
from fbdist.runtime.fitness import Requirements
from fbdist.runtime.protocol import Work


class Worker:
    def __init__(self, environment: dict[str, str]) -> None:
        keep_freed_memory()
        os.environ.update(environment)
        self._compiling, self._listening = queue.SimpleQueue[None](), contextlib.ExitStack()
        self._listening.enter_context(compiling.noticed(lambda: self._compiling.put(None)))
        self._number = -1
        self._work: Work | None = None

    def report(self, requirements: Requirements | None) -> tuple[str, str | None]:
        """Its node, and what makes that unfit, if anything."""
        import ray

        return ray.get_runtime_context().get_node_id(), requirements.problem() if requirements else None

    def outlive(self) -> None:
        """Returns only if it compiles, so the caller hears of its death even while it has no task."""
        self._compiling.get()

    def run(self, number: int, pickled_work: bytes | None, payload: Any) -> Any:
        """The result of one task of work `number`, or a `Failure`."""
        try:
            with taking_turns():
                if number != self._number and pickled_work is not None:
                    self._number, self._work = number, pickle.loads(pickled_work)
                assert self._work is not None and number == self._number
                return self._work.process(payload)
        except Exception as error:
            return Failure.of(error)
