"""A Ray cluster on loopback, with a token. Its nodes have their own homes and working directories."""

import contextlib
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
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_health_check_period_ms": "500",
}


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
        head = ["--head", f"--port={self.port}", f"--temp-dir={self.folder}", "--include-dashboard=false"]
        self.head = self._start([*head, "--num-cpus=0"], {})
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
        command = [sys.executable, "-m", "ray.scripts.scripts", "start", "--block", *arguments]
        command += ["--node-ip-address=127.0.0.1", "--num-gpus=0", "--include-log-monitor=false"]
        command += [f"--object-store-memory={80 * 2**20}", f"--memory={2**33}", "--disable-usage-stats"]
        command += ["--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"]
        own = {"HOME": str(home), "PYTHONUNBUFFERED": "1"}
        environment = os.environ | _QUICK | self.environment | own | environment
        with (home / "log").open("w") as log:
            node = subprocess.Popen(command, env=environment, cwd=home, stdout=log, stderr=log)
        self._logs[node] = home / "log"
        return node

    def add_node(self, cores=1, **environment):
        self.nodes.append(self._start([f"--address={self.address}", f"--num-cpus={cores}"], environment))
        return self.nodes[-1]

    def wait(self):
        """Until every node has joined."""
        for node, log in self._logs.items():
            wait_until(lambda: "runtime started" in log.read_text() or node.poll() is not None, 240)  # noqa: B023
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
