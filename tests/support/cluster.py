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

from support.s3 import free_port, wait_until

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
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_health_check_period_ms": "500",
}
# As `ray.cluster_utils` starts a node. `ray start` adds none while Ray is confined to loopback.
# A node's agents serve the dashboard and runtime environments, which fbdist does not use. They are left out,
# as they take most of its time to start, and a raylet gives up on them when the machine is busy.
_NODE = """
import json, signal, sys
from ray._private.node import Node
from ray._private.parameter import RayParams
from ray._private import services
from ray._raylet import persist_port

def start_without_agents(command, *arguments, start=services.start_ray_process, **options):
    flags = dict(word.partition("=")[::2] for word in command)
    if "--dashboard_agent_command" in flags:
        persist_port(flags["--session_dir"], flags["--node_id"], "dashboard_agent_listen_port", 9)
        command = [word for word in command if "agent_command=" not in word]
        idle = sys.executable + ' -S -c "import signal; signal.pause()"'
        command += [f"--{agent}_agent_command={idle}" for agent in ("dashboard", "runtime_env")]
    return start(command, *arguments, **options)

services.start_ray_process, Node.start_api_server = start_without_agents, lambda *a, **k: None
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
        agents = ("dashboard_agent_listen", "metrics_agent", "metrics_export", "runtime_env_agent")
        sockets = {f"{name}_socket_name": str(home / name) for name in ("raylet", "plasma_store")}
        arguments = arguments | sockets | {f"{agent}_port": free_port() for agent in agents}
        command = [sys.executable, "-c", _NODE, json.dumps(arguments)]
        own = {"HOME": str(home), "PYTHONUNBUFFERED": "1"}
        environment = os.environ | _QUICK | self.environment | own | environment
        with (home / "log").open("w") as log:
            node = subprocess.Popen(command, env=environment, cwd=home, stdout=log, stderr=log)
        self._logs[node] = home / "log"
        return node

    def add_node(self, cores=1, **environment):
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
