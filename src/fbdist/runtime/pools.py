"""Choosing a pool, and starting it only if there is work for it."""

from fbdist.errors import InputError
from fbdist.runtime.actors import ActorPool
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.protocol import Pool, Schedule, Work
from fbdist.runtime.resources import default_workers


class LazyPool:
    def __init__(self, workers: int | None, memory_per_worker: int) -> None:
        if workers is not None and workers < 0:
            raise InputError(f"workers: {workers} is negative. Give a count, or 0 to run in this process.")
        self.workers = default_workers(memory_per_worker) if workers is None else workers
        self._pool: Pool | None = None

    def run(self, work: Work, schedule: Schedule) -> None:
        if self._pool is None:
            self._pool = ActorPool(self.workers) if self.workers else InlinePool()
        self._pool.run(work, schedule)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()
            self._pool = None
