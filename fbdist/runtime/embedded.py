"""A private Ray on this machine: loopback only, no reports, and nothing left behind."""

import logging
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fbdist.runtime.resources import usable_cores

_SETTINGS = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # binds to loopback, and looks for no public route
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_memory_monitor_refresh_ms": "0",  # the plan budgets memory; Ray would count other users' too
    "RAY_worker_niceness": "0",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
    # Keeps other users of the machine out. Ray reads the token once, so it lasts as long as the process.
    "RAY_AUTH_MODE": "token",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),
}
_DAEMON_SETTINGS = {
    "RAY_enable_metrics_collection": "0",
    "MALLOC_ARENA_MAX": "1",  # see allocator.py; a worker's threads exist before it could be told
    "OPENBLAS_NUM_THREADS": "1",
    "RAY_enable_timeline": "0",
    "RAY_task_events_report_interval_ms": "0",
}
#: The autoscaler's monitor, the dashboard with its usage reporter, and the log forwarder.
_IDLE_DAEMONS = ("start_monitor", "start_api_server", "start_log_monitor")
#: Only particle states pass through Ray's object store.
_OBJECT_STORE_BYTES = 80 * 2**20
_OBJECT_STORE_BYTES_PER_WORKER = 16 * 2**20


@contextmanager
def _environment(changes: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _without_idle_daemons() -> Iterator[None]:
    """Halves the time to start. `ray.init` has no switch for them; a Ray that renames one just starts it."""
    from ray._private import utils
    from ray._private.node import Node

    answers: list[tuple[object, str, object]] = [(Node, name, None) for name in _IDLE_DAEMONS]
    # The node's agent then starts as it does where `ray[default]` is not installed.
    answers.append((utils, "get_dashboard_dependency_error", ImportError()))
    with ExitStack() as restore:
        for owner, name, answer in answers:
            if name in vars(owner):
                restore.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, lambda *arguments, answer=answer, **options: answer)
        yield


@contextmanager
def embedded_ray(workers: int) -> Iterator[None]:
    """Start Ray for the length of the block.

    Ray's head probes cloud metadata addresses unless `~/ray_bootstrap_config.yaml` exists. So its daemons
    get a home of their own that holds one, and actors must be handed the real one.
    """
    # A socket's path may have about 100 characters, of which Ray takes 70.
    parent = tempfile.gettempdir() if len(tempfile.gettempdir()) <= 20 else "/tmp"
    with tempfile.TemporaryDirectory(prefix="fb", dir=parent, ignore_cleanup_errors=True) as folder:
        Path(folder, "ray_bootstrap_config.yaml").write_text("{}\n")
        user_packages = os.environ.get("PYTHONUSERBASE") or os.path.expanduser("~/.local")
        home = {"HOME": folder, "PYTHONUSERBASE": user_packages}
        with _environment(_SETTINGS):
            import ray

            try:
                with _environment(_DAEMON_SETTINGS | home), _without_idle_daemons():
                    ray.init(
                        address="local",
                        num_cpus=workers or usable_cores(),
                        num_gpus=0,
                        object_store_memory=_OBJECT_STORE_BYTES + workers * _OBJECT_STORE_BYTES_PER_WORKER,
                        include_dashboard=False,
                        log_to_driver=False,
                        logging_level=logging.ERROR,
                        _node_ip_address="127.0.0.1",
                        _temp_dir=folder,
                    )
                yield
            finally:
                ray.shutdown()
