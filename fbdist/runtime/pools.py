"""Choosing a pool, and starting it only if there is work for it."""

from collections.abc import Sequence

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.runtime.actors import ActorPool
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.protocol import Pool, Remaining, Schedule, Work
from fbdist.runtime.resources import allow_many_files


class LazyPool(Pool):
    def __init__(self, workers: int | None, memory_per_worker: int, address: str | None = None) -> None:
        if workers is not None and workers < 0:
            raise InputError(f"workers: {workers} is negative. Give a count, or 0 to run in this process.")
        if workers == 0 and address:
            raise InputError("workers: 0 runs in this process, and address on a cluster. Leave one out.")
        self.workers, self.memory_per_worker, self._address = workers, memory_per_worker, address or None
        self._pool: Pool | None = None
        self._required: Sequence[Location] = ()

    def require(self, locations: Sequence[Location]) -> None:
        self._required = locations
        if self._pool is not None:
            self._pool.require(locations)

    def run(self, work: Work, schedule: Schedule, remaining: Remaining | None = None) -> None:
        if self._pool is None:
            inline = self.workers == 0
            if not inline:
                allow_many_files()
            self._pool = (
                InlinePool() if inline else ActorPool(self.workers, self.memory_per_worker, self._address)
            )
            self._pool.require(self._required)
        self._pool.on_compiling = self.on_compiling
        self._pool.run(work, schedule, remaining)

    def events(self) -> dict[str, int]:
        return self._pool.events() if self._pool else {}

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()
