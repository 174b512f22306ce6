"""A job on S3 with 50 ms added to every request, against the same job with none added."""

import argparse
import json
import sys
from pathlib import Path

from benchmarks.measure import FBDIST, report, scratch, watch, write_job
from benchmarks.scans import write_scan

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from s3_support import Proxy, client, new_bucket, s3_environment, s3_server, upload

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=768)
    side = parser.parse_args().side
    with scratch() as folder, s3_server() as endpoint, Proxy(endpoint) as proxy, s3_environment(proxy.url):
        write_scan(folder / "scan.zarr", (side,) * 3)
        warm_up = write_scan(folder / "warm-up.zarr", (300,) * 3)
        watch([*FBDIST, "run", write_job(folder / "local.yaml", input=warm_up, fod={"cell": "32 vox"})])
        root, times = new_bucket(endpoint), []
        scan = {"path": upload(folder / "scan.zarr", f"{root}/scan.zarr", endpoint)}
        job = write_job(folder / "job.yaml", input=scan, fod={"cell": "32 vox"})
        for proxy.delay in (0.0, 0.05):
            proxy.reset()
            bucket = new_bucket(endpoint).removeprefix("s3://")
            times.append(
                watch([*FBDIST, "run", job, "--workers", 2, "--output", f"s3://{bucket}/out"]).seconds
            )
            run = json.load(client(endpoint).get_object(Bucket=bucket, Key="out/run.json")["Body"])
            stages = ", ".join(f"{name} {stage['seconds']:.1f}" for name, stage in run["stages"].items())
            print(f"  {proxy.delay * 1000:.0f} ms: {times[-1]:.1f} s; {stages}; {dict(proxy.requests)}")
            for item in client(endpoint).list_objects_v2(Bucket=bucket)["Contents"]:
                client(endpoint).delete_object(Bucket=bucket, Key=item["Key"])
        report("time with 50 ms on every request (at most 1.2×)", times[1] / times[0])
