"""The pool of Ray actors."""

import itertools
import logging
import os
import pickle
import sys
from collections import Counter, deque
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from fbdist.errors import InputError, RunError
from fbdist.runtime.embedded import embedded_ray
from fbdist.runtime.protocol import TASKS_PER_WORKER, Schedule, Task, Work
from fbdist.runtime.worker import Failure, Worker

_log = logging.getLogger("fbdist")
ATTEMPTS = 3


@dataclass(eq=False)
class _Actor:
    handle: Any
    running: int = 0
    #: The number of the work that it is known to hold.
    holds: int = -1


class ActorPool:
    """Uses the Ray that this process is connected to, or else starts a private one."""

    def __init__(self, workers: int) -> None:
        self._exits = ExitStack()
        if "ray" not in sys.modules or not sys.modules["ray"].is_initialized():
            self._exits.enter_context(embedded_ray(workers))
        import ray

        self._ray = ray
        self._numbers = itertools.count()
        self._actors = [self._start_actor() for _ in range(workers)]

    def _start_actor(self) -> _Actor:
        actor = self._ray.remote(num_cpus=1, max_concurrency=TASKS_PER_WORKER)(Worker)
        return _Actor(actor.remote({"HOME": os.path.expanduser("~")}))

    def run(self, work: Work, schedule: Schedule) -> None:
        number, pickled = next(self._numbers), self._ray.put(pickle.dumps(work))
        running: dict[Any, tuple[Task, _Actor]] = {}
        again: deque[Task] = deque()
        failures: Counter[Task] = Counter()
        while True:
            for load, (index, actor) in itertools.product(range(TASKS_PER_WORKER), enumerate(self._actors)):
                if actor.running == load and (
                    task := again.popleft() if again else schedule.next_task(index)
                ):
                    shipped = None if actor.holds == number else pickled
                    running[actor.handle.run.remote(number, shipped, task.payload)] = task, actor
                    actor.running += 1
            if not running:
                return
            (reference,), _ = self._ray.wait(list(running))
            task, actor = running.pop(reference)
            result = self._result(reference, actor)
            if not isinstance(result, Failure):
                actor.holds = number
                schedule.complete(task, result)
            elif result.bad_input:
                raise InputError(result.cause)
            else:
                _log.debug("%s failed: %s", task.label, result.trace or result.cause)
                failures[task] += 1
                if failures[task] == ATTEMPTS:
                    raise RunError(f"{task.label} failed {ATTEMPTS} times: {result.cause}")
                again.append(task)

    def _result(self, reference: Any, actor: _Actor) -> Any:
        actor.running -= 1
        try:
            return self._ray.get(reference)
        except self._ray.exceptions.RayActorError:
            if actor in self._actors:
                self._actors[self._actors.index(actor)] = self._start_actor()
            return Failure("its worker died")

    def close(self) -> None:
        for actor in self._actors:
            self._ray.kill(actor.handle)
        self._exits.close()
