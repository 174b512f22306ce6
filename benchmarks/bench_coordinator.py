"""How many workers one coordinator can feed.

Ray's rate of tasks is measured with workers that do nothing. The real tracking policy is then driven by
simulated workers in simulated time, to find how many tasks a second that many workers would ask for.
"""

import argparse
import heapq
import itertools
import random
import time
from collections import Counter
from contextlib import closing

import zarr

from benchmarks.measure import FBDIST, scratch, seconds, watch, write_job
from fbdist.runtime.pools import LazyPool
from fbdist.runtime.protocol import TASKS_PER_WORKER, Task
from fbdist.stages.tracking.coordinator import Coordinator
from fbdist.stages.tracking.messages import Advance, HandOver, Launch, News
from fbdist.storage.segments import Parcel, Share
from fbdist.storage.streamlines import BATCH_SEEDS

#: A worker's cost, from bench_fact: per point to lay it and to stitch it, and per task for the store's latency.
LAY_SECONDS, STITCH_SECONDS, TASK_SECONDS = 40e-9, 30e-9, 0.05
#: To read one of a block's 64 bricks, at 200 MB/s.
BRICK_SECONDS = 0.008
#: Per crossing of a block of 256³: the points laid, and the share of particles that end.
POINTS, ENDING = 340, 0.3
BATCHES_PER_BLOCK = 4


class World:
    """Stands in for the workers. A particle goes on along x, either way, or drifts along y or z."""

    def __init__(self, blocks):
        self.side, self.random, self.files = round(blocks ** (1 / 3)) + 1, random.Random(0), {}
        self.handed_over = 0

    def process(self, task):
        """The result, and the seconds that it would take."""
        if isinstance(task, Launch):
            crowd, block = {task.batch: 2 * BATCH_SEEDS}, task.batch // BATCHES_PER_BLOCK
            news = {task.batch: News(2 * BATCH_SEEDS, [], {"seeds": BATCH_SEEDS})}
            return HandOver(self._parcels(task.file, {block: crowd}), news), TASK_SECONDS
        if not isinstance(task, Advance):
            return {}, TASK_SECONDS + 2 * BATCH_SEEDS * POINTS / ENDING * STITCH_SECONDS
        crowd = Counter()
        for parcel in task.parties:
            for batch, first, stop in self.files[parcel.file]:
                crowd[batch] += max(0, min(stop, parcel.stop) - max(first, parcel.first))
        crowd, leaving, news = +crowd, {}, {}
        for batch, count in crowd.items():
            left = count
            for move, share in ((1, 0.55), (self.side, 0.1), (self.side**2, 0.05)):
                going = min(left, int(count * share * (1 - ENDING) / 0.7 + self.random.random()))
                if going:
                    target = (task.block + (move if batch % 2 else -move)) % self.side**3
                    leaving.setdefault(target, {})[batch], left = going, left - going
            news[batch] = News(-left, [Share(f"{task.file}s", 0, count, count)], {"ends by no_fibre": left})
        took = (
            TASK_SECONDS + min(64, 4 * crowd.total()) * BRICK_SECONDS + crowd.total() * POINTS * LAY_SECONDS
        )
        return HandOver(self._parcels(task.file, leaving), news), took

    def _parcels(self, file, leaving):
        self.files[file], waiting, used = [], [], 0
        for block, crowd in leaving.items():
            first = used
            for batch, count in crowd.items():
                self.files[file].append((batch, used, used + count))
                used += count
            waiting.append((block, Parcel(file, first, used)))
        self.handed_over += used
        return waiting


def simulate(workers, batches):
    """Tasks per simulated second, and the policy's own seconds per task."""
    world, stitched, order = World(batches // BATCHES_PER_BLOCK), [], itertools.count()
    policy = Coordinator(range(batches), lambda batch, tally: stitched.append(batch))
    free, events, busy_until = list(range(workers)) * TASKS_PER_WORKER, [], [0.0] * workers
    now = spent = worked = tasks = 0
    while True:
        began = time.process_time()
        given = []
        while free and (task := policy.next_task(free[-1])):
            given.append((free.pop(), task))
        spent += time.process_time() - began
        for worker, task in given:
            result, took = world.process(task.payload)
            busy_until[worker], worked = max(now, busy_until[worker]) + took, worked + took
            heapq.heappush(events, (busy_until[worker], next(order), worker, task, result))
        if not events:
            break
        now, _, worker, task, result = heapq.heappop(events)
        began = time.process_time()
        policy.complete(task, result)
        spent, tasks = spent + time.process_time() - began, tasks + 1
        free.append(worker)
    assert sorted(stitched) == list(range(batches))
    print(
        f"  {workers:,} simulated workers: {tasks:,} tasks of {worked / tasks:.2f} s, {spent / tasks * 1e6:.0f} µs "
        f"of policy each, {world.handed_over / tasks:,.0f} hand-overs each; {worked / now / workers:.0%} busy"
    )
    return worked / tasks, spent / tasks, world.handed_over / tasks


class Echo:
    def process(self, payload):
        news = {n: News(-1, [Share("file", 0, 1, 1)], {"ends by no_fibre": 1}) for n in range(8)}
        return HandOver(list(enumerate(payload.parties)), news)


class Flood:
    def __init__(self, count):
        parties = [Parcel(f"file-{n}", 0, 1000) for n in range(6)]
        self.tasks = (Task("echo", Advance(n, parties, "file")) for n in range(count))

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
    parser.add_argument("--workers", type=int, nargs="+", default=[1000, 10000])
    given = parser.parse_args()
    planning()
    through_ray = ray_seconds_per_task()
    for workers in given.workers:
        task_seconds, policy_seconds, hand_overs = simulate(workers, min(16 * workers, 40_000))
        rate = 1 / (through_ray + policy_seconds)
        print(
            f"tracking, tasks as cut for {workers:,} workers: {rate:,.0f} tasks/s, {rate * hand_overs / 1e6:.0f} M "
            f"hand-overs/s, which feeds {rate * task_seconds:,.0f} workers"
        )
