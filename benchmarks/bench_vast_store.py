"""Seconds until `plan`, `preview` and `run` first say something, on a store of millions of chunks."""

import argparse
import itertools
import os
import subprocess
import time

import numpy as np
import zarr

from benchmarks.measure import FBDIST, scratch, seconds, write_job
from fbdist.files.location import Location
from tests.support.memory_s3 import MemoryS3
from tests.support.s3 import Proxy, s3_environment

CHUNK, MOST_LINKS = 32, 60_000


def linked_store(path, side):
    """Gives the names of its chunks, which are all the same."""
    array = zarr.create_array(str(path), shape=(side * CHUNK,) * 3, chunks=(CHUNK,) * 3, dtype="u1")
    array[:CHUNK, :CHUNK, :CHUNK] = np.random.default_rng(0).integers(0, 255, (CHUNK,) * 3)
    names = [f"c/{z}/{y}/{x}" for z, y, x in itertools.product(range(side), repeat=3)]
    data = (path / names[0]).read_bytes()
    for n, name in enumerate(names):
        if n % side == 0:
            (path / name).parent.mkdir(parents=True, exist_ok=True)
        if n % MOST_LINKS == 0:
            (first := path / name).write_bytes(data)
        else:
            os.link(first, f"{path}/{name}")
    return names


def first_word(*arguments):
    began = time.perf_counter()
    with subprocess.Popen(
        [*FBDIST, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        line, took = process.stdout.readline().decode().strip(), time.perf_counter() - began
        process.kill()
    print(
        f"  {arguments[0]}: {took:.1f} s (target 5 s: {'met' if took <= 5 else 'MISSED'})  {line[-70:]}",
        flush=True,
    )


def measure(folder, url, lists):
    print(url if "://" in url else "local")
    job = write_job(folder / f"job{len(url)}.yaml", input={"path": url, "voxel_size": "1 um"})
    for command in (["plan", job], ["preview", job], ["run", job, "--workers", 0]):
        first_word(*command)
    if lists:
        print(f"  the whole listing: {seconds(Location(url).identity):.1f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128, help="in chunks")
    parser.add_argument("--list-s3", action="store_true", help="also time the whole listing on S3")
    given = parser.parse_args()
    with scratch() as folder:
        names = linked_store(store := folder / "scan.zarr", given.side)
        print(f"{len(names):,} chunks")
        measure(folder, str(store), True)
        objects = dict.fromkeys((f"scan.zarr/{name}" for name in names), (store / names[0]).read_bytes())
        objects["scan.zarr/zarr.json"] = (store / "zarr.json").read_bytes()
        with Proxy(MemoryS3(objects), delay=0.02) as proxy, s3_environment(proxy.url):
            measure(folder, "s3://bucket/scan.zarr", given.list_s3)
