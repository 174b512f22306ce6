"""A Ray cluster on loopback, with a token. Its nodes have their own homes and working directories."""

import contextlib
import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
from s3_support import free_port, wait_until

PRIVATE = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "AWS_EC2_METADATA_DISABLED": "true",
}
_QUICK = {
    "RAY_enable_metrics_collection": "0",
    "RAY_memory_monitor_refresh_ms": "0",
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
    "RAY_worker_niceness": "0",
    "RAY_raylet_start_wait_time_s": "120",
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_health_check_period_ms": "500",
}
# As `ray.cluster_utils` starts a node. `ray start` adds none while Ray is confined to loopback.
_NODE = """
import json, signal, sys
from ray._private.node import Node
from ray._private.parameter import RayParams
given = json.loads(sys.argv[1])
sizes = dict(num_gpus=0, memory=2**33, object_store_memory=80 * 2**20)
ports = dict(min_worker_port=0, max_worker_port=0)
parameters = RayParams(node_ip_address="127.0.0.1", include_log_monitor=False, **sizes, **ports, **given)
node = Node(parameters, head="gcs_address" not in given)
print("joined")
signal.pause()
"""


def kill(processes):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


def workers_under(pid):
    """The fbdist actors among a process's descendants."""
    found = []
    for process in psutil.Process(pid).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if "".join(process.cmdline()).startswith("ray::Worker"):
                found.append(process)
    return found


class Cluster:
    """The head has no cores, so that every other node may be killed."""

    def __init__(self, environment=None):
        self.folder = Path(tempfile.mkdtemp(prefix="fb", dir="/tmp"))  # short, as it holds sockets
        self.port, self.nodes, self._logs = free_port(), [], {}
        self.address = f"127.0.0.1:{self.port}"
        #: What a coordinator needs.
        self.environment = PRIVATE | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(16)}
        self.environment |= environment or {}

    def __enter__(self):
        head = {"gcs_server_port": self.port, "temp_dir": str(self.folder), "no_monitor": True}
        self.head = self._start(head | {"include_dashboard": False, "num_cpus": 0}, {})
        try:
            self.wait()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        for node in list(self._logs):
            self.kill_node(node)
        shutil.rmtree(self.folder, ignore_errors=True)

    def _start(self, arguments, environment):
        home = Path(tempfile.mkdtemp(dir=self.folder))
        (home / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray would probe cloud metadata addresses
        # Given these, a node does not wait for its agents, which on a busy machine can outlast its patience.
        agents = ("dashboard_agent_listen", "metrics_agent", "metrics_export", "runtime_env_agent")
        arguments = arguments | {f"{agent}_port": free_port() for agent in agents}
        command = [sys.executable, "-c", _NODE, json.dumps(arguments)]
        own = {"HOME": str(home), "PYTHONUNBUFFERED": "1"}
        environment = os.environ | _QUICK | self.environment | own | environment
        with (home / "log").open("w") as log:
            node = subprocess.Popen(command, env=environment, cwd=home, stdout=log, stderr=log)
        self._logs[node] = home / "log"
        return node

    def add_node(self, cores=1, **environment):
        self.wait()  # nodes that start together on a busy machine miss Ray's time limits
        self.nodes.append(self._start({"gcs_address": self.address, "num_cpus": cores}, environment))
        return self.nodes[-1]

    def wait(self):
        """Until every node has joined."""
        for node, log in self._logs.items():
            wait_until(lambda: "joined" in log.read_text() or node.poll() is not None, 240)  # noqa: B023
            assert node.poll() is None, log.read_text()

    def kill_node(self, node):
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(node.pid)
            kill([process, *process.children(recursive=True)])
        node.wait()
        del self._logs[node]
        self.nodes = [other for other in self.nodes if other is not node]

    def workers(self):
        return [worker for node in self.nodes for worker in workers_under(node.pid)]
