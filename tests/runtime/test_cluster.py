"""Coordinators run in processes of their own here, as a process can be connected to only one Ray."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import cli, save_zarr
from support.cluster import Cluster, workers_under
from support.run import assert_same_files, files_of, finish, orient_job, small_scan, start
from support.s3 import SECRET, Proxy, download, free_port, new_bucket, s3_variables, upload, wait_until

import fbdist


@pytest.fixture(scope="module")
def slow_store(s3_endpoint):
    with Proxy(s3_endpoint) as proxy:
        yield proxy


@pytest.fixture(scope="module")
def cluster(slow_store):
    with Cluster(s3_variables(slow_store.url)) as cluster:
        yield cluster


def test_three_nodes_on_s3_equal_the_local_run_whatever_fails():
    suite = [
        sys.executable,
        Path(__file__).parents[1] / "fault_suite.py",
        "--rounds",
        "4",
        "--jobs",
        "tensor",
    ]
    done = subprocess.run(suite, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "no fault: 3 nodes" in done.stdout
    assert "{'actors': 1, 'coordinator': 1, 'node': 1, 'store': 1}" in done.stdout


def test_a_run_asks_for_workers_and_uses_the_nodes_that_come(tmp_path, cluster, slow_store, s3_endpoint):
    """The cluster has no core at first. Its first node is lost, and a second finishes the run."""
    output, job = f"{new_bucket(s3_endpoint)}/out", orient_job(tmp_path)
    fbdist.run(job, workers=0)
    remote = upload(tmp_path / "out-scan.zarr", f"{output}-scan.zarr", s3_endpoint)
    arguments = [
        "run",
        job,
        "--output",
        output,
        "--set",
        f"input.path={remote}",
        "--address",
        cluster.address,
    ]
    run = start(*arguments, environment=cluster.environment)
    demand = f"""
import time, ray
from ray.autoscaler.v2.sdk import get_cluster_status
while not (asked := get_cluster_status({cluster.address!r}).resource_demands.ray_task_actor_demand) or not asked[0].bundles_by_count:
    time.sleep(0.5)
print(asked[0].bundles_by_count[0].bundle)"""  # noqa: E501
    environment = os.environ | cluster.environment
    asked = subprocess.check_output([sys.executable, "-c", demand], env=environment, text=True, timeout=120)
    assert "'CPU': 1.0" in asked and f"'memory': {2.0**31}" in asked

    def lose_the_node(method, path, headers):
        if method == "PUT" and "directions.ome.zarr/0/c/0/0/1/0" in path and first in cluster.nodes:
            cluster.kill_node(first)

    first = cluster.add_node()
    slow_store.answer = lose_the_node
    wait_until(lambda: first not in cluster.nodes or run.poll() is not None)
    second = cluster.add_node()
    status, printed = finish(run)
    assert status == 0, printed
    stored = download(output, s3_endpoint)
    assert_same_files(files_of(tmp_path / "out"), stored)
    events = json.loads(stored["run.json"])["pool"]
    assert (events["nodes"], events["workers_lost"]) == (2, 1)
    wait_until(lambda: not workers_under(second.pid), 30)
    cluster.kill_node(second)


def test_unfit_nodes_are_named_before_any_work(tmp_path, cluster, s3_endpoint):
    other = shutil.copytree(Path(fbdist.__file__).parent, tmp_path / "other/fbdist")
    with (other / "errors.py").open("a") as file:
        file.write("# another checkout\n")
    (tmp_path / "other/sitecustomize.py").write_text(
        f"import sys; sys.path.insert(0, {str(other.parent)!r}); import fbdist"
    )
    output = f"{new_bucket(s3_endpoint)}/out"
    scan = upload(save_zarr(tmp_path / "s.zarr", small_scan()), f"{output}.zarr", s3_endpoint)
    with Proxy(s3_endpoint) as refusing:
        refusing.answer = lambda *request: (403, "InvalidAccessKeyId")
        nodes = [
            cluster.add_node(PYTHONPATH=str(other.parent)),
            cluster.add_node(AWS_ENDPOINT_URL=refusing.url),
        ]
        cluster.wait()
        arguments = ["run", orient_job(tmp_path, scan), "--output", output, "--address", cluster.address]
        status, printed = finish(start(*arguments, environment=cluster.environment))
    for node in nodes:
        cluster.kill_node(node)
    assert status == 2 and "Install the same on every node" in printed and "cannot reach the store" in printed
    assert SECRET not in printed and not any("/c/" in name for name in download(output, s3_endpoint))


def test_a_wrong_or_missing_token_is_named(tmp_path, cluster):
    """Both at once, as each waits for Ray to give up."""
    began, job, runs = time.monotonic(), orient_job(tmp_path), []
    for n, token in enumerate([{"RAY_AUTH_TOKEN": "a-wrong-token"}, {"RAY_AUTH_MODE": "disabled"}]):
        environment, where = cluster.environment | token, ["--output", tmp_path / str(n)]
        runs.append(
            (environment, start("run", job, *where, "--address", cluster.address, environment=environment))
        )
    for environment, run in runs:
        status, printed = finish(run)
        assert status in (1, 2) and "RAY_AUTH_TOKEN" in printed and time.monotonic() - began < 30
        assert environment["RAY_AUTH_TOKEN"] not in printed and "Traceback" not in printed


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_cluster_is_named_within_30_seconds(tmp_path, listening):
    port, began = free_port(), time.monotonic()
    with socket.create_server(("127.0.0.1", port if listening else 0)):  # it never answers
        arguments = ["run", orient_job(tmp_path), "--address", f"127.0.0.1:{port}"]
        status, printed = finish(start(*arguments, environment={"RAY_AUTH_TOKEN": "some-token"}))
    assert status == 1 and f"127.0.0.1:{port}: " in printed and "Ray cluster" in printed
    assert time.monotonic() - began < 30 and "Traceback" not in printed


def test_an_address_and_no_workers_contradict_each_other(tmp_path):
    assert cli("run", orient_job(tmp_path), "--address", "127.0.0.1:9", "--workers", 0).status == 2
