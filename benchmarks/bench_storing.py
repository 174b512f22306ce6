"""What our own shard encoder, direct writes and the allocator's setting each save, in processor time.

Each variant computes and stores the directions of the same scan, in a process of its own.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
from unittest import mock

from benchmarks.measure import report, scratch, write_job
from benchmarks.scans import write_scan

WITHOUT = {
    "nothing": lambda: mock.patch("fbdist.storage.outbox.BULK_BYTES", 0),
    "the shard encoder": lambda: mock.patch("fbdist.storage.outbox.Outbox.takes", lambda *_: False),
    "direct writes": lambda: mock.patch("fbdist.files.direct._DIRECT", 0),
    "the allocator's setting": lambda: mock.patch("fbdist.runtime.allocator.keep_freed_memory"),
}


def run_without(part, job, output):
    from fbdist.engine.runner import run_plan
    from fbdist.job.load import load_job
    from fbdist.pipeline import make_plan
    from fbdist.runtime import allocator
    from fbdist.runtime.inline import InlinePool
    from fbdist.runtime.progress import Progress

    with WITHOUT["nothing"](), WITHOUT[part]():
        allocator.keep_freed_memory()
        for name, crop in (("warm", {"input.crop": {"z": ["0 vox", "8 vox"]}}), ("timed", {})):
            plan, began = make_plan(load_job(job, crop, f"{output}/{name}")), time.process_time()
            run_plan(plan, InlinePool(), Progress())
    print(json.dumps(time.process_time() - began))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--without", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.without:
        run_without(*options.without)
        return
    with scratch() as folder:
        scan = write_scan(folder / "scan.ome.zarr", [options.side] * 3)
        job, times = (
            write_job(folder / "job.yaml", input=scan, pyramids=False),
            {part: [] for part in WITHOUT},
        )
        for part in [*WITHOUT] * options.rounds:
            with scratch() as output:
                command = [sys.executable, "-m", "benchmarks.bench_storing", "--without", part, job, output]
                times[part].append(json.loads(subprocess.check_output(command)))
    ours = statistics.median(times.pop("nothing"))
    for part, taken in times.items():
        report(f"Without {part}", statistics.median(taken) / ours, detail=f"of {ours:.1f} s")


if __name__ == "__main__":
    main()
