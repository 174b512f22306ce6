"""Seeded rounds of faults on three Ray nodes and S3. Every round must end equal to a clean local run.

    scripts/isolated python tests/fault_suite.py --first 0 --rounds 300

A round's seed picks its job, its fault, the victims, and the S3 request at which they are killed. The job
file, the input and the output are all on S3. In half of the rounds, blocks share a task and an object.
"""

import argparse
import itertools
import multiprocessing
import os
import random
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

import yaml
from support.cluster import Cluster, kill
from support.every_job import JOBS, write_scans
from support.memory_s3 import MemoryS3
from support.run import assert_same_files, files_of, quick_run
from support.s3 import Proxy, s3_environment, wait_until

from fbdist.engine.runner import run_plan
from fbdist.files.location import Location
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.runtime.pools import LazyPool
from fbdist.runtime.progress import Progress
from fbdist.storage.folder import ResultFolder

#: As many as share no factor with the number of jobs, so that each job meets each.
FAULTS = ("actors", "coordinator", "node", "store", *["actors", "coordinator", "store"] * 3)
NODES, BUCKET = 3, "s3://bucket"
#: A failing store fails a tenth of the requests, but about this many at most, as each costs a wait.
MOST_FAILURES = 30


def coordinate(job, output, workers, address):
    run_plan(make_plan(load_job(job, output=output)), LazyPool(workers, 2**31, address), Progress())


class Suite:
    def __init__(self, exits, kinds):
        self.folder, self.kinds = Path(exits.enter_context(tempfile.TemporaryDirectory())), kinds
        os.environ["FBDIST_STALL_SECONDS"] = "1"
        self.bucket, self.prepared = MemoryS3(), {}
        self.proxy = exits.enter_context(Proxy(self.bucket, stall=5))
        exits.enter_context(s3_environment(self.proxy.url))
        self.cluster = exits.enter_context(Cluster())
        os.environ.update(self.cluster.environment)
        for _ in range(NODES):
            self.cluster.add_node(cores=2)  # one for the pool below, and one for coordinators that get killed
        # Coordinators that get killed are forked from a process that has done their imports.
        self.processes = multiprocessing.get_context("forkserver")
        self.processes.set_forkserver_preload(["__main__", "fbdist.files.s3", "fbdist.methods.tensor.volume"])

        write_scans(self.folder)
        for name, data in files_of(self.folder).items():
            self.bucket.put(name, data)
        self.cluster.wait()
        self.pool = exits.enter_context(closing(LazyPool(NODES, 2**31, self.cluster.address)))

    def choose(self, kind, objects):
        """The first time, run it locally for the truth, and on S3 without faults to count its requests."""
        self.job = f"{BUCKET}/{(name := f'{kind}{objects or 0}')}.yaml"
        if name not in self.prepared:
            job = JOBS[kind] | {"execution": JOBS[kind]["execution"] | {"objects": objects}}
            (self.folder / f"{name}.yaml").write_text(text := yaml.safe_dump(job))
            self.bucket.put(f"{name}.yaml", text.encode())
            quick_run(self.folder / f"{name}.yaml", self.folder / name)
            self.clean = files_of(self.folder / name)
            self.proxy.reset()
            self.run(f"{BUCKET}/clean")
            self.prepared[name] = self.clean, sum("claims" not in path for _, path in self.proxy.log)
            self.check(f"{BUCKET}/clean")
        self.clean, self.requests = self.prepared[name]

    def run(self, output):
        return run_plan(make_plan(load_job(self.job, output=output)), self.pool, Progress())

    def check(self, output):
        """And empty it."""
        self.proxy.failing, self.proxy.answer = 0, lambda *request: None
        stored = self.bucket.under(prefix := output.removeprefix(f"{BUCKET}/") + "/")
        assert_same_files(self.clean, stored)
        for name in stored:
            self.bucket.remove(prefix + name)

    def without_faults(self):
        """Until all nodes have taken part: so short a run may be over before the last worker has started."""
        self.choose("tensor", None)
        for attempt in range(10):
            nodes = self.run(output := f"{BUCKET}/clean{attempt}")["pool"]["nodes"]
            self.check(output)
            if nodes == NODES:
                return f"{nodes} nodes, {self.requests} requests, equal to the local run"
        raise AssertionError("some node never worked")

    def strike(self, chance, action):
        """Call `action` at a random request of the run. Gives a list that then holds that request."""
        counter, struck = itertools.count(), []
        moment = chance.randrange(self.requests // 20, self.requests * 3 // 4)

        def answer(method, path, headers):
            if "claims" not in path and next(counter) == moment:
                action()
                struck.append(f"{method} {path.split('/', 3)[-1][:50]}")

        self.proxy.answer = answer
        return struck

    def actors(self, chance, output):
        workers = wait_until(self.cluster.workers)
        victims = chance.sample(workers, min(len(workers), chance.choice([1, 1, 1, 3])))
        struck = self.strike(chance, lambda: kill(victims))
        events = self.run(output)["pool"]
        return f"{len(victims)} killed at {struck[0]}; {events['retries']} tasks redone"

    def node(self, chance, output):
        self.cluster.wait()
        victim = chance.choice(self.cluster.nodes)
        struck = self.strike(chance, lambda: self.cluster.kill_node(victim))
        events = self.run(output)["pool"]
        self.cluster.add_node(cores=2)  # it joins during a later round
        return f"killed at {struck[0]}; {events['retries']} tasks redone"

    def store(self, chance, output):
        self.proxy.random, self.proxy.failing = chance, min(0.1, MOST_FAILURES / self.requests)
        self.run(output)
        assert self.proxy.faults
        return f"of {self.proxy.requests.total()} requests: {dict(sorted(self.proxy.faults.items()))}"

    def coordinator(self, chance, output):
        """One in four has workers on the cluster. The others, which start sooner, work by themselves."""
        on_cluster = self.seed % len(FAULTS) == 1
        where = (2, self.cluster.address) if on_cluster else (0, None)
        victim = self.processes.Process(target=coordinate, args=(self.job, output, *where))
        struck = self.strike(chance, lambda: victim.kill())
        victim.start()
        victim.join(300)
        assert victim.exitcode == -9, victim.exitcode
        if on_cluster:
            wait_until(lambda: len(self.cluster.workers()) <= NODES)  # its workers end with it
        time.sleep(0.1)  # for the request at which it was killed
        recorded, before = ResultFolder(Location(output)).records(), self.shards_written()
        self.proxy.reset()
        stages = self.run(output)["stages"]
        assert all(stages[name]["reused"] >= record.done for name, record in recorded.items())
        rewritten = before & self.shards_written()
        for record in filter(lambda record: record.complete, recorded.values()):
            assert not any(f"/{path}/" in shard for path in record.outputs for shard in rewritten)
        return f"killed at {struck[0]}; {len(rewritten)} of {len(before)} shards written again"

    def shards_written(self):
        return {path for method, path in self.proxy.log if method == "PUT" and "/c/" in path}

    def round(self, seed):
        self.seed, fault, output = seed, FAULTS[seed % len(FAULTS)], f"{BUCKET}/round{seed}"
        turn, at = divmod(seed, len(self.kinds))
        print(f"round {seed}: {self.kinds[at]}, {fault}: ", end="", flush=True)
        self.choose(self.kinds[at], 2 if (turn + at) % 2 else None)
        self.proxy.reset()
        began, story = time.monotonic(), getattr(self, fault)(random.Random(seed), output)
        self.check(output)
        print(f"{story} ({time.monotonic() - began:.0f} s)", flush=True)
        return fault


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first round")
    parser.add_argument("--jobs", nargs="+", choices=list(JOBS), default=list(JOBS))
    options, passed = parser.parse_args(), Counter()
    with ExitStack() as exits:
        suite = Suite(exits, options.jobs)
        print(f"no fault: {suite.without_faults()}", flush=True)
        for seed in range(options.first, options.first + options.rounds):
            passed[suite.round(seed)] += 1
    print(f"{passed.total()} rounds equal to the clean run: {dict(passed)}")


if __name__ == "__main__":
    main()
