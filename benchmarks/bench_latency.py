"""A job on S3 with 50 ms added to every request, against the same job with none added."""

import argparse
import json
import os
import statistics

from benchmarks.light_s3 import LightS3
from benchmarks.measure import FBDIST, report, scratch, watch, write_job
from benchmarks.scans import write_scan


def timed(server, job, delay):
    server.delay, server.log = delay, []
    took = watch([*FBDIST, "run", job, "--workers", 2, "--output", "s3://bucket/out"]).seconds
    stages = json.loads(server.objects["out/run.json"][0].read_text())["stages"]
    times = ", ".join(f"{name} {stage['seconds']:.1f}" for name, stage in stages.items())
    print(f"  {delay * 1000:.0f} ms: {took:.1f} s; {times}; {server.requests()}", flush=True)
    for key in [key for key in server.objects if key.startswith("out/")]:
        server.remove(key)
    return took


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--rounds", type=int, default=2)
    given = parser.parse_args()
    with scratch() as folder, LightS3(folder) as server:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        keys = {"AWS_ACCESS_KEY_ID": "any", "AWS_SECRET_ACCESS_KEY": "any"}
        os.environ.update(keys, AWS_ENDPOINT_URL=server.url, AWS_EC2_METADATA_DISABLED="true")
        warm_up = write_scan(folder / "warm-up.zarr", (300,) * 3)
        watch([*FBDIST, "run", write_job(folder / "local.yaml", input=warm_up, fod={"cell": "32 vox"})])
        write_scan(folder / "scan.zarr", (given.side,) * 3)
        server.link(folder / "scan.zarr", "scan.zarr")
        job = write_job(folder / "job.yaml", input={"path": "s3://bucket/scan.zarr"}, fod={"cell": "32 vox"})
        ratios = [timed(server, job, 0.05) / timed(server, job, 0) for _ in range(given.rounds)]
        report("time with 50 ms on every request (at most 1.2×)", statistics.median(ratios))
