"""Seeded rounds of faults on three Ray nodes and S3. Every round must end equal to a clean local run.

    scripts/isolated python tests/fault_suite.py --rounds 100

A round's seed picks its fault, the victims, and the S3 request at which they are killed. In every other
round, several blocks share a task and an object.
"""

import argparse
import itertools
import os
import random
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

import tifffile
from support.cluster import Cluster, kill
from support.run import assert_same_files, files_of, finish, small_job, small_scan, start
from support.s3 import Proxy, download, new_bucket, s3_environment, s3_server, upload, wait_until

import fbdist
from fbdist.engine.runner import run_plan
from fbdist.files.location import Location
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.runtime.pools import LazyPool
from fbdist.runtime.progress import Progress
from fbdist.storage.folder import ResultFolder

FAULTS = ("actors", "coordinator", "node", "store", "actors", "coordinator", "store", "actors", "coordinator")
NODES = 3


class Suite:
    def __init__(self, exits):
        folder = Path(exits.enter_context(tempfile.TemporaryDirectory()))
        os.environ["FBDIST_STALL_SECONDS"] = "1"
        self.endpoint = exits.enter_context(s3_server())
        self.proxy = exits.enter_context(Proxy(self.endpoint, stall=5))
        exits.enter_context(s3_environment(self.proxy.url))
        self.cluster = exits.enter_context(Cluster())
        os.environ.update(self.cluster.environment)
        for _ in range(NODES):
            self.cluster.add_node(cores=2)  # one for the pool below, and one for coordinators that get killed

        tifffile.imwrite(folder / "scan.tif", small_scan())
        self.bucket, self.cuts = new_bucket(self.endpoint), []
        scan = upload(folder / "scan.tif", f"{self.bucket}/scan.tif", self.endpoint)
        for objects in (None, 3):
            sections = {"exports": ["tck"], "execution": {"block": 16, "objects": objects}}
            fbdist.run(small_job(folder, folder / "scan.tif", name=f"out{objects}", **sections), workers=0)
            job = small_job(folder, scan, name=f"remote{objects}", **sections)
            self.cuts.append((job, files_of(folder / f"out{objects}")))
        self.job, self.clean = self.cuts[0]
        self.cluster.wait()
        self.pool = exits.enter_context(closing(LazyPool(NODES, 2**31, self.cluster.address)))

    def run(self, output):
        return run_plan(make_plan(load_job(self.job, output=output)), self.pool, Progress())

    def check(self, output):
        self.proxy.failing, self.proxy.answer = 0, lambda *request: None
        assert_same_files(self.clean, download(output, self.endpoint))

    def without_faults(self):
        """Until all nodes have taken part: so short a run may be over before the last worker has started."""
        nodes, self.requests = 0, {}
        for attempt in range(10):
            self.job, self.clean = self.cuts[attempt % 2]
            self.proxy.reset()
            nodes = max(nodes, self.run(output := f"{self.bucket}/clean{attempt}")["pool"]["nodes"])
            self.check(output)
            self.requests[self.job] = self.proxy.requests.total()
            if attempt and nodes == NODES:
                return f"{nodes} nodes, {sorted(self.requests.values())} requests, equal to the local run"
        raise AssertionError("some node never worked")

    def strike(self, chance, action):
        """Call `action` at a random request of the run. Gives a list that then holds that request."""
        counter, struck = itertools.count(), []
        moment = chance.randrange(self.requests[self.job] // 20, self.requests[self.job] * 4 // 5)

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
        self.proxy.random, self.proxy.failing = chance, 0.1
        self.run(output)
        assert self.proxy.faults
        return f"of {self.proxy.requests.total()} requests: {dict(sorted(self.proxy.faults.items()))}"

    def coordinator(self, chance, output):
        """One in three has workers on the cluster. The others, which start sooner, work by themselves."""
        on_cluster = self.seed % len(FAULTS) == 1
        where = ["--address", self.cluster.address, "--workers", 2] if on_cluster else ["--workers", 0]
        victim = start("run", self.job, "--output", output, *where)
        struck = self.strike(chance, victim.kill)
        status, printed = finish(victim)
        assert status == -9, printed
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
        self.seed, fault, output = seed, FAULTS[seed % len(FAULTS)], f"{self.bucket}/round{seed}"
        self.job, self.clean = self.cuts[seed % 2]
        self.proxy.reset()
        story = getattr(self, fault)(random.Random(seed), output)
        self.check(output)
        Location(output).delete()
        return fault, story


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rounds", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first round")
    options, passed = parser.parse_args(), Counter()
    with ExitStack() as exits:
        suite = Suite(exits)
        print(f"no fault: {suite.without_faults()}", flush=True)
        for seed in range(options.first, options.first + options.rounds):
            began = time.monotonic()
            print(f"round {seed}: ", end="", flush=True)
            fault, story = suite.round(seed)
            print(f"{fault}: {story} ({time.monotonic() - began:.0f} s)", flush=True)
            passed[fault] += 1
    print(f"{passed.total()} rounds equal to the clean run: {dict(passed)}")


if __name__ == "__main__":
    main()
