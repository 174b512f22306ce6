"""The coordinator of tracking: it queues particles by block, and decides what each worker does next."""

import itertools
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from fbdist.engine.stage import MarkDone
from fbdist.runtime.protocol import TASKS_PER_WORKER, Task
from fbdist.stages.tracking.messages import Advance, HandOver, Launch, ParticleBatch, Stitch
from fbdist.stages.tracking.queues import Queues
from fbdist.storage.segments import Share, StoredParticles
from fbdist.storage.tally import Tally, merge

#: Batches under way at once. More share each read of the field, but cost scratch space and redone work.
LEAST_OPEN_BATCHES, OPEN_BATCHES_PER_WORKER = 64, 8
#: A queue longer than this is shared among tasks.
MOST_PARTICLES = 65536
#: Blocks that a worker is taken to have in its cache.
_REMEMBERED_BLOCKS = 6
#: In a large pool a task takes several blocks, so that the rate of tasks does not grow with the pool.
_WORKERS_PER_BLOCK_OF_A_TASK = 64


@dataclass
class _Batch:
    moving: int = 0
    shares: list[Share] = field(default_factory=list)
    tally: Tally = field(default_factory=dict)


class Coordinator:
    """A batch is launched, advanced until its last particle ends, stitched, and then recorded as done."""

    def __init__(self, batches: Iterable[int], mark_done: MarkDone) -> None:
        self._unlaunched, self._mark_done = iter(batches), mark_done
        self._open: dict[int, _Batch] = {}
        self._to_stitch: deque[int] = deque()
        self._queues = Queues()
        self._cached: defaultdict[int, deque[int]] = defaultdict(lambda: deque(maxlen=_REMEMBERED_BLOCKS))
        self._readers: Counter[str] = Counter()  # of each file, the shares or particles still needed
        self._spent_files: list[str] = []
        # Unique to the run, so that a straggler from a dead run cannot overwrite a file of this one.
        run = uuid.uuid4().hex[:8]
        self._file_names = (f"{run}-{number}" for number in itertools.count())

    def next_task(self, worker: int) -> Task | None:
        cached = self._cached[worker]
        return self._stitch() or self._launch() or self._advance(cached)

    def _stitch(self) -> Task | None:
        if not self._to_stitch:
            return None
        number = self._to_stitch.popleft()
        batch, spent, self._spent_files = self._open[number], self._spent_files, []
        return Task(f"stitching batch {number}", Stitch(number, batch.shares, batch.tally, spent))

    def _launch(self) -> Task | None:
        room = len(self._open) < max(LEAST_OPEN_BATCHES, OPEN_BATCHES_PER_WORKER * len(self._cached))
        number = next(self._unlaunched, None) if room else None
        if number is None:
            return None
        self._open[number] = _Batch()
        return Task(f"seeding batch {number}", Launch(number, next(self._file_names)))

    def _advance(self, cached: deque[int]) -> Task | None:
        workers, room, parts = len(self._cached), MOST_PARTICLES, dict[int, list[ParticleBatch]]()
        spare_queues = len(self._queues.lengths) // (TASKS_PER_WORKER * workers)
        for _ in range(1 + min(workers // _WORKERS_PER_BLOCK_OF_A_TASK, spare_queues)):
            block = self._choose_block(cached) if room else None
            if block is not None:
                parts[block] = self._queues.take(block, room)
                room -= sum(map(len, parts[block]))
        if not parts:
            return None
        label = f"tracking in block {', '.join(map(str, parts))}"
        return Task(label, Advance(parts, next(self._file_names)))

    def _choose_block(self, cached: deque[int]) -> int | None:
        """The fullest queue that costs the worker no reading, or else the next of the sweep."""
        lengths = self._queues.lengths
        block = max(filter(lengths.__contains__, cached), key=lengths.__getitem__, default=None)
        if block is not None:
            cached.remove(block)
        elif (block := self._queues.next_of_sweep()) is None:
            return None
        cached.append(block)
        return block

    def complete(self, task: Task, result: Any) -> None:
        if isinstance(task.payload, Stitch):
            self._close(task.payload.batch, result)
            return
        self._route(result)
        if isinstance(task.payload, Advance):
            for part in itertools.chain(*task.payload.particles_by_block.values()):
                if isinstance(part, StoredParticles):
                    self._release(part.file, len(part))

    def _route(self, hand_over: HandOver) -> None:
        for block, part in hand_over.waiting:
            self._queues.put(block, part)
            if isinstance(part, StoredParticles):
                self._readers[part.file] += len(part)
        for number, update in hand_over.updates.items():
            batch = self._open[number]
            batch.moving += update.change
            merge(batch.tally, update.tally)
            for share in update.shares:
                batch.shares.append(share)
                self._readers[share.file] += 1
            if not batch.moving:
                self._to_stitch.append(number)

    def _close(self, number: int, tally: Tally) -> None:
        for share in self._open.pop(number).shares:
            self._release(share.file, 1)
        self._mark_done(number, tally)

    def _release(self, file: str, count: int) -> None:
        self._readers[file] -= count
        if not self._readers[file]:
            del self._readers[file]
            self._spent_files.append(file)
