"""The actors of a pool: starting them, replacing them, and knowing which have room for a task."""

import heapq
import itertools
import logging
import queue
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from fbdist.errors import RunError
from fbdist.files.failures import scrubbed
from fbdist.runtime.fitness import Requirements
from fbdist.runtime.protocol import TASKS_PER_WORKER
from fbdist.runtime.worker import Worker

_log = logging.getLogger("fbdist")
#: Actors that wait for a place are what Ray's autoscaler sees as demand, and unlike a resource request they
#: end with the run. There are at most as many as are working, or this many, so a pool grows by doubling.
_LEAST_ASKED = 64
#: Seconds until an actor that is not needed, or is on an unfit node, gives its place back.
IDLE_SECONDS = 60
#: Seconds without any worker until that is mentioned, and until the run gives up.
_QUIET_SECONDS, _HOPELESS_SECONDS = 45, 3600
_FAILED_STARTS = 10


@dataclass(eq=False)
class Actor:
    handle: Any
    #: Small, and passed on to a successor, so that a schedule may keep something for each.
    index: int
    node: str = ""
    attempts: list[Any] = field(default_factory=list)
    #: The number of the work that it is known to hold.
    holds: int = -1
    idle_since: float = 0.0
    checked_for: Requirements | None = None


class WorkerSet:
    """Ray's answers are queued, and handled on the caller's thread by `listen`."""

    def __init__(self, ray: Any, environment: dict[str, str], memory: int | None) -> None:
        self._ray, self._environment = ray, environment
        self._kind = ray.remote(
            num_cpus=1, memory=memory, max_concurrency=TASKS_PER_WORKER + 1, scheduling_strategy="SPREAD"
        )(Worker)
        self._answers: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        self._starting: dict[Actor, None] = {}
        self._unfit: dict[Actor, None] = {}
        self.ready: dict[Actor, None] = {}
        #: The ready actors that have room, by the number of tasks that they hold.
        self._free: list[dict[Actor, None]] = [{} for _ in range(TASKS_PER_WORKER)]
        self._spare_indices: list[int] = []
        self._failed_starts, self._problem = 0, ""
        self._last_staffed, self._said = time.monotonic(), set[str]()
        self.requirements: Requirements | None = None
        #: Called with an actor that is gone, and whether it died rather than being dismissed.
        self.on_loss: Callable[[Actor, bool], None] = lambda actor, died: None
        self.on_compiling: Callable[[], None] = lambda: None
        self.counts: Counter[str] = Counter()

    def expect(self, reference: Any, handler: Callable[[Any, Future[Any]], None], subject: Any) -> None:
        reference.future().add_done_callback(
            lambda done: self._answers.put((handler, subject, done, reference))
        )

    def listen(self, seconds: float) -> None:
        """Handle the answers that have come, or else wait for one."""
        for _ in range(max(1, self._answers.qsize())):
            try:
                handler, subject, done, _reference = self._answers.get(timeout=seconds)
            except queue.Empty:
                return
            handler(subject, done)

    def with_room(self) -> Iterator[Actor]:
        """The least loaded first, and of those the last to finish, whose cache is warmest."""
        for actors in self._free:
            yield from reversed(actors)

    def idle(self) -> Actor | None:
        return next(reversed(self._free[0]), None)

    def refile(self, actor: Actor, full: bool = False) -> None:
        """Call when its attempts have changed."""
        for actors in self._free:
            actors.pop(actor, None)
        if actor in self.ready and not full and len(actor.attempts) < TASKS_PER_WORKER:
            self._free[len(actor.attempts)][actor] = None
            actor.idle_since = time.monotonic()

    def resize(self, wanted: int) -> None:
        now = time.monotonic()
        asked = min(max(0, wanted - len(self.ready)), max(_LEAST_ASKED, len(self.ready)))
        while len(self._starting) < asked:
            self._start()
        # Not at once, as the next stage may want them: a worker takes longer to start than a small stage.
        spare = [*list(self._starting)[asked:], *list(self._free[0])[: max(0, len(self.ready) - wanted)]]
        for actor in itertools.islice(self._starting, asked):
            actor.idle_since = now
        for actor in [*self._unfit, *spare]:
            if now - actor.idle_since > IDLE_SECONDS:
                self.dismiss(actor)

    def check_staffed(self, afresh: bool = False) -> None:
        if self.ready or afresh:
            self._last_staffed = time.monotonic()
        waited = time.monotonic() - self._last_staffed
        if waited > _HOPELESS_SECONDS or (self._failed_starts >= _FAILED_STARTS and not self.ready):
            self._failed_starts = 0
            raise RunError(f"No worker could be started. {self._problem or 'Check `ray status`.'}")
        if waited > _QUIET_SECONDS:
            self._say("Waiting for a node with a free core and execution.memory_per_worker of memory.")

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            _log.warning("%s", message)

    def _start(self) -> None:
        count = len(self._starting) + len(self._unfit) + len(self.ready)
        index = heapq.heappop(self._spare_indices) if self._spare_indices else count
        actor = Actor(self._kind.remote(self._environment), index)
        self._starting[actor] = None
        self._ask_for_report(actor)

    def _ask_for_report(self, actor: Actor) -> None:
        actor.checked_for = self.requirements
        self.expect(actor.handle.report.remote(self.requirements), self._reported, actor)

    def _reported(self, actor: Actor, answer: Future[Any]) -> None:
        if actor not in self._starting:
            return
        if error := answer.exception():
            self._failed_starts += 1
            self._problem = scrubbed(str(error).strip()[-500:])
            self.dismiss(actor)
            return
        actor.node, problem = answer.result()
        if problem and actor.checked_for != self.requirements:  # it looked for the files of an earlier run
            self._ask_for_report(actor)
            return
        del self._starting[actor]
        if problem:
            # Kept for a while: its place on that node would only go to its successor.
            self._unfit[actor], actor.idle_since = None, time.monotonic()
            self._problem = f"Node {actor.node[:8]} is not used, as it {problem}"
            self._say(self._problem)
            return
        self.ready[actor], self._failed_starts = None, 0
        self.refile(actor)
        self.expect(actor.handle.outlive.remote(), self._heard_from, actor)

    def _heard_from(self, actor: Actor, answer: Future[Any]) -> None:
        if answer.exception():
            self.dismiss(actor, died=True)
        elif actor in self.ready:
            self.on_compiling()
            self.expect(actor.handle.outlive.remote(), self._heard_from, actor)

    def dismiss(self, actor: Actor, died: bool = False) -> None:
        for group in (self._starting, self._unfit, self.ready):
            if actor in group:
                del group[actor]
                self._ray.kill(actor.handle)
                heapq.heappush(self._spare_indices, actor.index)
                self.refile(actor)
                self.counts["workers_lost"] += died
                self.on_loss(actor, died)

    def close(self) -> None:
        for actor in [*self._starting, *self._unfit, *self.ready]:
            self.dismiss(actor)
