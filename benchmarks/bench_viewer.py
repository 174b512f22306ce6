"""Seconds from `fbdist view` to a drawn page, for 2048³ with a million streamlines, locally and from S3."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.light_s3 import LightS3
from benchmarks.measure import FBDIST, scratch, watch, write_job
from benchmarks.scans import linked_scan

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.browser import browser
from support.s3 import s3_environment
from support.viewer import READY, opened

TARGET_SECONDS = 10


def measure(what, out):
    with browser(webgl=True) as page:
        began = time.perf_counter()
        with subprocess.Popen([*FBDIST, "view", str(out)], stdout=subprocess.PIPE, text=True) as server:
            try:
                url, serving = server.stdout.readline().split()[1], time.perf_counter() - began
                opened(page, url, 1200, 800)
                page.screenshot()
                page.wait_for(READY)
                took = time.perf_counter() - began
                drawn = page.screenshot()[80:].any(-1).mean()
            finally:
                server.terminate()
    verdict = "met" if took < TARGET_SECONDS and not page.errors and drawn > 0.1 else "MISSED"
    print(f"{what}: {took:.1f} s, of which {serving:.1f} s until it serves; {drawn:.0%} drawn ({verdict})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=2048)
    parser.add_argument("--streamlines", type=int, default=10**6)
    parser.add_argument("--keep", type=Path, help="a folder in which the result is made once")
    given = parser.parse_args()
    with scratch() as temporary:
        folder = given.keep or temporary
        if not (folder / "job.yaml").exists():
            folder.mkdir(exist_ok=True)
            write_job(
                folder / "job.yaml",
                input=linked_scan(folder / "scan.zarr", given.side),
                orientation={"sigma": "2 vox", "rho": "8 vox", "stride": "auto"},
                fod={"cell": "32 vox"},
                tracking={"seeds": {"count": given.streamlines}, "step": "4 vox", "max_length": "200 vox"},
            )
        watch([*FBDIST, "run", folder / "job.yaml"])
        measure("local", folder / "job")
        with LightS3(temporary) as server, s3_environment(server.url):
            server.link(folder / "job", "job")
            server.delay = 0.02
            measure("S3, 20 ms a request", "s3://bucket/job")
