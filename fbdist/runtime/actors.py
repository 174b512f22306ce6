"""The pool of Ray actors."""

import itertools
import os
import pickle
import sys
from collections.abc import Sequence
from contextlib import ExitStack

from fbdist.files.location import Location
from fbdist.runtime import cluster
from fbdist.runtime.dispatch import Dispatch
from fbdist.runtime.embedded import embedded_ray
from fbdist.runtime.fitness import Requirements
from fbdist.runtime.protocol import Pool, Remaining, Schedule, Work
from fbdist.runtime.resources import default_workers
from fbdist.runtime.signals import keeping_handler
from fbdist.runtime.worker_set import WorkerSet


class ActorPool(Pool):
    """Uses the Ray that this process is connected to, or else the one at `address`, or a private one.

    On one machine it keeps `workers` actors. On a cluster it has as many as there is work and room for,
    up to `workers`.
    """

    def __init__(
        self, workers: int | None, memory_per_worker: int = 2**31, address: str | None = None
    ) -> None:
        self._exits, self._memory = ExitStack(), memory_per_worker
        if "ray" not in sys.modules or not sys.modules["ray"].is_initialized():
            with keeping_handler():
                local = workers or default_workers(memory_per_worker)
                self._exits.enter_context(cluster.joined(address) if address else embedded_ray(local))
        import ray

        self._ray, self._numbers, self._nodes = ray, itertools.count(), set[str]()
        self._is_cluster = address is not None or len(ray.nodes()) > 1
        self._is_checked = not self._is_cluster
        if self._is_cluster:
            self._most, self._worker_set = workers or sys.maxsize, WorkerSet(ray, {}, memory_per_worker)
        else:
            environment = {k: v for k, v in os.environ.items() if k.startswith(("AWS_", "FBDIST_"))}
            self._most = workers or default_workers(memory_per_worker)
            self._worker_set = WorkerSet(ray, environment | {"HOME": os.path.expanduser("~")}, None)
        self.require([])

    def require(self, locations: Sequence[Location]) -> None:
        self._nodes.clear()
        self._worker_set.counts.clear()
        if self._is_cluster:
            self._worker_set.requirements = Requirements.here(tuple(locations))
            self._is_checked = self._is_checked and bool(self._worker_set.ready)

    def run(self, work: Work, schedule: Schedule, remaining: Remaining | None = None) -> None:
        if self._worker_set.requirements and not self._is_checked:
            cluster.check_nodes(self._worker_set.requirements, self._memory)
            self._is_checked = True

        def wanted(under_way: int) -> int:
            if self._is_cluster and remaining:
                return min(self._most, max(remaining(), under_way))
            return self._most

        self._worker_set.on_compiling = self.on_compiling
        pickled = self._ray.put(pickle.dumps(work))
        Dispatch(self._worker_set, next(self._numbers), pickled, schedule, self._nodes).run(wanted)

    def events(self) -> dict[str, int]:
        counts = {name: self._worker_set.counts[name] for name in ("workers_lost", "retries", "backups")}
        return {"nodes": len(self._nodes)} | counts

    def close(self) -> None:
        with self._exits:
            self._worker_set.close()
