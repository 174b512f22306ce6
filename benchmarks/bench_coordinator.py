"""How many workers one coordinator can feed.

Ray's rate of tasks is measured with workers that do nothing. The real tracking policy is then driven by
simulated workers in simulated time, to find how many tasks a second that many workers would ask for.
"""

import argparse
import heapq
import itertools
import random
import time
from collections import Counter, defaultdict
from contextlib import closing

import zarr

from benchmarks.measure import FBDIST, scratch, seconds, watch, write_job
from fbdist.runtime.pools import LazyPool
from fbdist.runtime.protocol import TASKS_PER_WORKER, Task
from fbdist.stages.tracking.coordinator import Coordinator
from fbdist.stages.tracking.messages import Advance, BatchUpdate, HandOver, Launch
from fbdist.storage.segments import Share, StoredParticles
from fbdist.storage.streamlines import BATCH_SEEDS

#: A worker's cost per point to lay it and to stitch it, and per task for the store's latency.
LAY_SECONDS, STITCH_SECONDS, TASK_SECONDS = 40e-9, 30e-9, 0.05
#: To read one of a block's 64 bricks, at 200 MB/s.
BRICK_SECONDS = 0.008
#: Per crossing of a block of 256³: the points laid, and the share of particles that end.
POINTS, ENDING = 340, 0.3
#: A mouse brain at 1.17 µm has about this many blocks a side.
SIDE = 42


class World:
    """Stands in for the workers. A particle goes on along x, either way, or drifts along y or z."""

    def __init__(self, batches):
        self.spread, self.random, self.files = SIDE**3 / batches, random.Random(0), {}
        self.handed_over = self.visits = 0

    def process(self, task):
        """The result, and the seconds that it would take."""
        if isinstance(task, Launch):
            first, count = int(task.batch * self.spread), max(1, int(self.spread))
            sizes = (len(range(n, 2 * BATCH_SEEDS, count)) for n in range(count))
            crowds = {block: {task.batch: size} for block, size in enumerate(sizes, first)}
            updates = {task.batch: BatchUpdate(2 * BATCH_SEEDS, [], {"seeds": BATCH_SEEDS})}
            return HandOver(self._stored(task.file, crowds), updates), TASK_SECONDS
        if not isinstance(task, Advance):
            return {}, TASK_SECONDS + 2 * BATCH_SEEDS * POINTS / ENDING * STITCH_SECONDS
        leaving, ended, shares, took = defaultdict(Counter), Counter(), defaultdict(list), 0
        for block, stored in task.particles_by_block.items():
            crowd, self.visits = self._crowd(stored), self.visits + 1
            for batch, count in crowd.items():
                ended[batch] += count - self._move(block, batch, count, leaving)
                shares[batch].append(Share(f"{task.file}-{block}", 0, count, count))
            bricks = min(64, 4 * crowd.total())
            took += TASK_SECONDS + bricks * BRICK_SECONDS + crowd.total() * POINTS * LAY_SECONDS
        updates = {b: BatchUpdate(-ended[b], shares[b], {"ends by no_fibre": ended[b]}) for b in shares}
        return HandOver(self._stored(task.file, leaving), updates), took

    def _crowd(self, stored):
        crowd = Counter()
        for part in stored:
            for batch, first, stop in self.files[part.file]:
                crowd[batch] += max(0, min(stop, part.stop) - max(first, part.first))
        return +crowd

    def _move(self, block, batch, count, leaving):
        """Send on the particles that do not end, and count them."""
        left = count
        for move, share in ((1, 0.8), (SIDE, 0.13), (SIDE**2, 0.07)):
            if going := min(left, int(count * share * (1 - ENDING) + self.random.random())):
                leaving[(block + (move if batch % 2 else -move)) % SIDE**3][batch] += going
                left -= going
        return count - left

    def _stored(self, file, leaving):
        """One imaginary file per block, which makes it quick to tell whose particles it holds."""
        for block, crowd in leaving.items():
            ends = list(itertools.accumulate(crowd.values()))
            self.files[f"{file}-to-{block}"] = list(zip(crowd, [0, *ends], ends, strict=False))
            self.handed_over += ends[-1]
        return [
            (block, StoredParticles(f"{file}-to-{block}", 0, sum(c.values()))) for block, c in leaving.items()
        ]


def simulate(workers, seeds, most_visits):
    """Per task: a worker's seconds, the policy's own seconds, and hand-overs.

    The first half of the tasks is left out, as they are the largest.
    """
    world, order = World(seeds // BATCH_SEEDS), itertools.count()
    policy = Coordinator(range(seeds // BATCH_SEEDS), lambda batch, tally: None)
    free, events, busy_until = list(range(workers)) * TASKS_PER_WORKER, [], [0.0] * workers
    now, spent, worked, history = 0.0, 0.0, 0.0, []
    while world.visits < most_visits:
        began, given = time.process_time(), []
        while free and (task := policy.next_task(free[-1])):
            given.append((free.pop(), task))
        spent += time.process_time() - began
        for worker, task in given:
            result, took = world.process(task.payload)
            busy_until[worker] = max(now, busy_until[worker]) + took
            heapq.heappush(events, (busy_until[worker], next(order), worker, task, result, took))
        if not events:
            break
        now, _, worker, task, result, took = heapq.heappop(events)
        began = time.process_time()
        policy.complete(task, result)
        spent, worked = spent + time.process_time() - began, worked + took
        history.append((worked, spent, world.handed_over))
        free.append(worker)
    half = len(history) // 2
    return [(last - middle) / half for middle, last in zip(history[half], history[-1], strict=True)]


class Echo:
    def process(self, payload):
        updates = {n: BatchUpdate(-1, [Share("file", 0, 1, 1)], {"ends by no_fibre": 1}) for n in range(8)}
        return HandOver(list(enumerate(payload.particles_by_block[0])), updates)


class Flood:
    def __init__(self, count):
        parts = [StoredParticles(f"file-{n}", 0, 1000) for n in range(6)]
        self.tasks = (Task("echo", Advance({0: parts}, "file")) for _ in range(count))

    def next_task(self, worker):
        return next(self.tasks, None)

    def complete(self, task, result):
        pass


def ray_seconds_per_task(count=5000):
    """The coordinator's processor time, over all its threads, through the real pool."""
    from benchmarks.bench_coordinator import Echo  # under a name that workers can import

    with closing(LazyPool(2, 2**31)) as pool:
        pool.run(Echo(), Flood(100))
        began = time.process_time()
        took = seconds(lambda: pool.run(Echo(), Flood(count)))
        each = (time.process_time() - began) / count
    print(f"  Ray: {count / took:,.0f} tasks/s with two workers, {each * 1e6:.0f} µs of the coordinator each")
    return each


def planning():
    for shape in ((14521, 9168, 9168), (10**5,) * 3):
        with scratch() as folder:
            zarr.create_array(str(folder / "scan.zarr"), shape=shape, dtype="u1", chunks=(128,) * 3)
            sections = {"fod": {"cell": "150 um"}, "tracking": {"seeds": {"count": 200_000}}}
            job = write_job(
                folder / "job.yaml", input={"path": "scan.zarr", "voxel_size": "1.17 um"}, **sections
            )
            print(f"  plan of {shape}: {watch([*FBDIST, 'plan', job]).seconds:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--visits", type=int, default=200_000, help="to blocks, after which a simulation stops"
    )
    given = parser.parse_args()
    planning()
    through_ray = ray_seconds_per_task()
    for workers, seeds in ((1000, 10**7), (1000, 10**8), (10000, 10**8)):
        task_seconds, policy_seconds, hand_overs = simulate(workers, seeds, given.visits)
        rate = 1 / (through_ray + policy_seconds)
        print(
            f"{workers:,} simulated workers, {seeds:.0e} seeds: tasks of {task_seconds:.2f} s, "
            f"policy {policy_seconds * 1e6:.0f} µs each; with Ray {rate:,.0f} tasks/s and "
            f"{rate * hand_overs / 1e6:.2f} M hand-overs/s, which feeds {rate * task_seconds:,.0f} workers"
        )
