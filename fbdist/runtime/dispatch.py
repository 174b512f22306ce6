"""Seeing one piece of work through: handing out its tasks, and redoing those that fail, die or hang.

The cost of a task does not depend on the number of workers or tasks.
"""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from fbdist.runtime.failure import FailedTasks, Failure
from fbdist.runtime.protocol import Schedule, Task
from fbdist.runtime.worker_set import Actor, WorkerSet

_TICK_SECONDS = 0.5
#: A task gets a backup after this many times as long as the slowest finished one, and no sooner than this.
_SLOW_FACTOR, LEAST_SLOW_SECONDS = 4, 20.0
#: A task of more blocks gets longer, as the tasks that have finished may all have been empty.
_BLOCKS_IN_LEAST_SLOW = 4
#: Until a task has finished, there is no telling a hung one from a long one. After this long, and then
#: four times as long each time, it starts again if no worker is free for a backup.
UNKNOWN_PATIENCE_SECONDS = 3600.0
#: A task that has seen this many workers die runs alone from then on, and only then is blamed for a death.
_SUSPICIOUS_DEATHS = 2
_MOST_COPIES = 3
_DEATH = Failure("Its worker died, perhaps for lack of memory. Try a smaller execution.block.")


@dataclass(eq=False)
class _Job:
    task: Task
    running: int = 0
    failures: int = 0
    deaths: int = 0
    restarts: int = 0
    over: bool = False


@dataclass(eq=False)
class _Attempt:
    job: _Job
    actor: Actor
    began: float
    overdue: bool = False


class Dispatch:
    def __init__(
        self, worker_set: WorkerSet, number: int, pickled_work: Any, schedule: Schedule, nodes: set[str]
    ) -> None:
        self._worker_set, self._number, self._pickled, self._schedule = (
            worker_set,
            number,
            pickled_work,
            schedule,
        )
        self._nodes, self._failures = nodes, FailedTasks()
        self._attempts: dict[_Attempt, None] = {}  # oldest first
        self._again: deque[_Job] = deque()
        self._alone: deque[_Job] = deque()
        self._backups: deque[_Job] = deque()
        self._slowest: float | None = None
        self._most_blocks = 1
        #: Tasks that the schedule has given, and that are neither done nor given up.
        self._open = 0

    def run(self, wanted_workers: Callable[[int], int]) -> None:
        """`wanted_workers` is told how many tasks are under way, with the backups that wait."""
        worker_set, next_tick = self._worker_set, 0.0
        worker_set.on_loss = self._lost
        worker_set.check_staffed(afresh=True)
        try:
            worker_set.listen(0)
            while self._hand_out():
                if time.monotonic() >= next_tick:
                    next_tick = time.monotonic() + _TICK_SECONDS
                    self._find_overdue()
                    worker_set.resize(wanted_workers(self._open + len(self._backups)))
                    worker_set.check_staffed()
                worker_set.listen(_TICK_SECONDS)
        finally:
            # Nothing may go on writing once the work is over.
            for attempt in list(self._attempts):
                worker_set.dismiss(attempt.actor)
        self._failures.report()

    def _hand_out(self) -> bool:
        """Fill every free place. False if nothing is left to do."""
        while self._backups and (self._backups[0].over or self._back_up(self._backups[0])):
            self._backups.popleft()
        while self._alone and (actor := self._worker_set.idle()):
            self._send(self._alone.popleft(), actor)
        while actor := next(self._worker_set.with_room(), None):
            if self._again:
                self._send(self._again.popleft(), actor)
            elif task := self._schedule.next_task(actor.index):
                self._open += 1
                self._send(_Job(task), actor)
            else:
                return self._open > 0
        if not self._open and (task := self._schedule.next_task(0)):  # is there anything to wait for?
            self._open += 1
            self._again.append(_Job(task))
        return self._open > 0

    def _send(self, job: _Job, actor: Actor) -> None:
        if job.over:
            return
        attempt = _Attempt(job, actor, time.monotonic())
        self._attempts[attempt] = None
        actor.attempts.append(attempt)
        job.running += 1
        self._most_blocks = max(self._most_blocks, job.task.blocks)
        self._worker_set.refile(actor, full=job.deaths >= _SUSPICIOUS_DEATHS)
        shipped = None if actor.holds == self._number else self._pickled
        self._worker_set.expect(
            actor.handle.run.remote(self._number, shipped, job.task.payload), self._ended, attempt
        )

    def _forget(self, attempt: _Attempt) -> None:
        del self._attempts[attempt]
        attempt.actor.attempts.remove(attempt)
        attempt.job.running -= 1
        self._worker_set.refile(attempt.actor)

    def _ended(self, attempt: _Attempt, answer: Future[Any]) -> None:
        if attempt not in self._attempts:
            return
        if answer.exception():  # a worker returns its task's errors, so this is one of Ray's
            self._worker_set.dismiss(attempt.actor, died=True)
            return
        self._forget(attempt)
        job, result = attempt.job, answer.result()
        if job.over:
            return
        if isinstance(result, Failure):
            self._failed(job, result)
            return
        attempt.actor.holds = self._number
        self._slowest = max(self._slowest or 0.0, time.monotonic() - attempt.began)
        self._nodes.add(attempt.actor.node)
        self._close(job)
        self._failures.note_success()
        self._schedule.complete(job.task, result)

    def _close(self, job: _Job) -> None:
        job.over = True
        self._open -= 1

    def _failed(self, job: _Job, failure: Failure) -> None:
        job.failures += 1
        if self._failures.worth_retrying(job.task, failure, job.failures):
            self._requeue(job)
        else:
            self._close(job)

    def _requeue(self, job: _Job) -> None:
        self._worker_set.counts["retries"] += 1
        (self._alone if job.deaths >= _SUSPICIOUS_DEATHS else self._again).append(job)

    def _lost(self, actor: Actor, died: bool) -> None:
        for attempt in list(actor.attempts):
            self._forget(attempt)
            if not (job := attempt.job).over:
                job.deaths += died
                if died and job.deaths > _SUSPICIOUS_DEATHS:
                    self._failed(job, _DEATH)
                else:
                    self._requeue(job)

    def _back_up(self, job: _Job) -> bool:
        actor = next(filter(_is_sound, self._worker_set.with_room()), None)
        if actor and 0 < job.running < _MOST_COPIES:
            self._worker_set.counts["backups"] += 1
            self._send(job, actor)
        return actor is not None

    def _find_overdue(self) -> None:
        now, hung, unknown = time.monotonic(), [], self._slowest is None
        least = LEAST_SLOW_SECONDS * max(1, self._most_blocks / _BLOCKS_IN_LEAST_SLOW)
        limit = 3 * least if self._slowest is None else max(least, _SLOW_FACTOR * self._slowest)
        patience = UNKNOWN_PATIENCE_SECONDS if unknown else 4 * limit
        for attempt in self._attempts:
            job, age = attempt.job, now - attempt.began
            if age < limit:
                break
            if job.over:
                hung.append(attempt.actor)
            elif unknown and job.running > 1:  # it has a backup, and may just be long
                attempt.overdue = True
            elif not attempt.overdue:
                attempt.overdue = True
                self._backups.append(job)
            elif age > patience * 4**job.restarts and not any(map(_is_sound, self._worker_set.ready)):
                job.restarts += 1  # no other worker can take a backup, so this one makes way for a new one
                hung.append(attempt.actor)
        for actor in hung:
            self._worker_set.dismiss(actor)


def _is_sound(actor: Actor) -> bool:
    return not any(attempt.overdue for attempt in actor.attempts)
