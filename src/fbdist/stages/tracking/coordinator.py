"""The coordinator of tracking: it queues particles by block, and decides what each worker does next."""

import heapq
import itertools
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from fbdist.methods.tracking.particles import Particles, joined
from fbdist.runtime.protocol import Task
from fbdist.stages.stage import MarkDone
from fbdist.stages.tracking.messages import Advance, HandOver, Launch, Stitch
from fbdist.storage.segments import Share
from fbdist.storage.tally import Tally, merge

#: Batches under way at once. More of them share each read of the field, and cost memory and redone work.
LEAST_OPEN_BATCHES, OPEN_BATCHES_PER_WORKER = 32, 2
#: A queue longer than this is shared among tasks.
MOST_PARTICLES = 32768
#: A worker stays with a block that it has cached, unless another queue is this many times as long.
_CACHE_WORTH = 4
_REMEMBERED_BLOCKS = 2


class Queues:
    """Waiting particles by block, with the fullest queue at hand."""

    def __init__(self) -> None:
        self.lengths: Counter[int] = Counter()
        self._parts: defaultdict[int, deque[Particles]] = defaultdict(deque)
        self._heap: list[tuple[int, int]] = []  # (−length, block); an entry lapses when the length changes

    def put(self, block: int, particles: Particles) -> None:
        self._parts[block].append(particles)
        self._resize(block, len(particles))

    def fullest(self) -> int | None:
        while self._heap and self.lengths[self._heap[0][1]] != -self._heap[0][0]:
            heapq.heappop(self._heap)
        return self._heap[0][1] if self._heap else None

    def take(self, block: int, most: int) -> Particles:
        parts, taken, count = self._parts[block], [], 0
        while parts and count < most:
            part = parts.popleft()
            if len(part) > most - count:
                parts.appendleft(part[most - count :])
            taken.append(part[: most - count])
            count += len(taken[-1])
        self._resize(block, -count)
        return joined(taken)

    def _resize(self, block: int, change: int) -> None:
        self.lengths[block] += change
        if not self.lengths[block]:
            del self.lengths[block], self._parts[block]
        elif len(self._heap) > 4 * len(self.lengths) + 64:
            self._heap = sorted((-length, other) for other, length in self.lengths.items())
        else:
            heapq.heappush(self._heap, (-self.lengths[block], block))


@dataclass
class _Batch:
    moving: int = 0
    shares: list[Share] = field(default_factory=list)
    tally: Tally = field(default_factory=dict)


class Coordinator:
    """A batch is launched, advanced until its last particle ends, stitched, and then recorded as done."""

    def __init__(
        self, batches: Iterable[int], mark_done: MarkDone, most_particles: int = MOST_PARTICLES
    ) -> None:
        self._unlaunched, self._mark_done, self._most_particles = iter(batches), mark_done, most_particles
        self._open: dict[int, _Batch] = {}
        self._to_stitch: deque[int] = deque()
        self._queues = Queues()
        self._cached: defaultdict[int, deque[int]] = defaultdict(lambda: deque(maxlen=_REMEMBERED_BLOCKS))
        self._readers: Counter[str] = Counter()  # of each file, the batches not yet stitched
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
        return Task(f"seeding batch {number}", Launch(number))

    def _advance(self, cached: deque[int]) -> Task | None:
        block, lengths = self._queues.fullest(), self._queues.lengths
        if block is None:
            return None
        near = max(cached, key=lengths.__getitem__, default=block)
        if _CACHE_WORTH * lengths[near] >= lengths[block]:
            block = near
        if block not in cached:
            cached.append(block)
        particles = self._queues.take(block, self._most_particles)
        return Task(f"tracking in block {block}", Advance(block, particles, next(self._file_names)))

    def complete(self, task: Task, result: Any) -> None:
        if isinstance(task.payload, Stitch):
            self._close(task.payload.batch, result)
        else:
            self._route(result)

    def _route(self, hand_over: HandOver) -> None:
        for block, particles in hand_over.waiting:
            # A copy, as the original may be a view that pins a page of Ray's object store.
            self._queues.put(block, joined([particles]))
        for number, news in hand_over.news.items():
            batch = self._open[number]
            batch.moving += news.change
            merge(batch.tally, news.tally)
            if news.share:
                batch.shares.append(news.share)
                self._readers[news.share.file] += 1
            if not batch.moving:
                self._to_stitch.append(number)

    def _close(self, number: int, tally: Tally) -> None:
        for share in self._open.pop(number).shares:
            self._readers[share.file] -= 1
            if not self._readers[share.file]:
                del self._readers[share.file]
                self._spent_files.append(share.file)
        self._mark_done(number, tally)
