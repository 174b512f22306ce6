import json
import re
import shutil
import signal
import subprocess
import sys
import threading

import pytest
from support import cli, computed, save_zarr
from support.run import (
    SECTIONS,
    assert_same_files,
    files_of,
    finish,
    orient_job,
    small_job,
    small_scan,
    start,
)
from support.s3 import download, wait_until

import fbdist


def status_of(output):
    return json.loads(cli("status", output, "--json").out)


def hold_at(proxy, key, passing):
    """Let so many matching objects be written, and make the next hang. Gives an event that is set then."""
    reached, seen = threading.Event(), set()

    def answer(method, path, headers):
        if method == "PUT" and key in path and not reached.is_set():
            seen.add(path)
            if len(seen) > passing:
                reached.set()
                threading.Event().wait(300)

    proxy.answer = answer
    return reached


@pytest.mark.parametrize(
    ("stage", "shard", "number"),
    [
        ("orientation", "directions.ome.zarr/0/c/", signal.SIGKILL),
        ("tracking", "streamlines.zarr/counts/c/", signal.SIGKILL),
        ("orientation", "directions.ome.zarr/0/c/", signal.SIGTERM),
        ("orientation", "directions.ome.zarr/0/c/", signal.SIGINT),
    ],
)
def test_a_stopped_run_resumes_and_redoes_only_what_was_in_flight(
    tmp_path, bucket, proxy, s3_endpoint, stage, shard, number
):
    tracks = stage == "tracking"
    tracking = SECTIONS["tracking"] | {"seeds": {"count": 20000}}
    job = small_job(tmp_path, tracking=tracking, fod=None, exports=[]) if tracks else orient_job(tmp_path)
    workers = int(number == signal.SIGTERM)  # Ray has its own ideas about this signal
    output, (finished, total) = f"{bucket}/out", (2, 3) if tracks else (5, 6)
    reached = hold_at(proxy, shard, finished)
    run = start("run", job, "--output", output, "--workers", workers)
    wait_until(lambda: reached.is_set() or run.poll() is not None)
    wait_until(lambda: status_of(output)["stages"][stage]["done"] == finished, 30, 0.3)
    assert status_of(output)["status"] == "running"
    for second in (["run", job, "--output", output, "--workers", 0], ["verify", output]):
        status, _, err = cli(*second)
        assert status == 1 and f"process {run.pid} on" in err

    run.send_signal(number)
    status, printed = finish(run, 30)
    if number == signal.SIGKILL:
        assert status_of(output)["status"] == "killed"
    else:
        assert status == 130 and "Interrupted" in printed and "Traceback" not in printed
        assert status_of(output)["status"] == "interrupted"
    stages = fbdist.run(job, output=output, workers=0).summary["stages"]
    assert (stages[stage]["reused"], stages[stage]["computed"]) == (finished, total - finished)
    fbdist.run(job, workers=0)
    assert_same_files(files_of(tmp_path / "out"), download(output, s3_endpoint))


def test_a_corrupt_input_chunk_is_reported_with_its_block_while_the_others_finish(tmp_path):
    job = orient_job(tmp_path, save_zarr(tmp_path / "scan.zarr", small_scan(), 16))
    (tmp_path / "scan.zarr/c/0/0/0").write_bytes(b"torn")
    status, _, err = cli("run", job, "--workers", 0)
    state = status_of(tmp_path / "out")
    assert status == 2 and "scan.zarr" in err and re.search(r"\n  in \w+ (block|task)", err)
    assert state["status"] == "failed" and "scan.zarr" in state["error"]


def test_a_changed_input_is_noticed(tmp_path):
    job = orient_job(tmp_path)
    before = fbdist.run(job, workers=0).directions[...]
    save_zarr(tmp_path / "out-scan.zarr", small_scan(seed=1))
    result = fbdist.run(job, workers=0)
    assert "orientation" in computed(result) and (result.directions[...] != before).any()


def test_a_full_disk_is_named_and_the_run_resumes(tmp_path):
    """On a real file system, which is then made larger."""
    private = ["unshare", "--mount", "--map-root-user"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    job, disk = orient_job(tmp_path), tmp_path / "disk"
    disk.mkdir()
    script = """mount -t tmpfs -o size=128k none disk
        "$@"; echo "status $?"
        mount -o remount,size=50m disk && "$@" && cp -r disk/out resumed"""
    run = [sys.executable, "-m", "fbdist", "run", job, "--output", "disk/out", "--workers", "0"]
    done = subprocess.run(
        [*private, "sh", "-c", script, "sh", *run], cwd=tmp_path, capture_output=True, text=True
    )
    assert "status 1" in done.stdout and "the disk or quota is full" in done.stderr, done.stderr
    assert done.returncode == 0 and "Traceback" not in done.stderr
    fbdist.run(job, workers=0)
    assert_same_files(files_of(tmp_path / "out"), files_of(tmp_path / "resumed"))
