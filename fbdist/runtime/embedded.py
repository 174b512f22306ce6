"""A private Ray on this machine: loopback only, no reports, and nothing left behind."""

import logging
import os
import pkgutil
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path

from fbdist.errors import InputError
from fbdist.runtime.resources import usable_cores

_SETTINGS = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # binds to loopback, and looks for no public route
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_memory_monitor_refresh_ms": "0",  # the plan budgets memory; Ray would count other users' too
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # under `uv run` it would upload the working folder, scans and all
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
#: Ray's private functions, and what each is made to return.
_REPLACED = {
    "ray._private.node.Node.start_monitor": None,  # the autoscaler's
    "ray._private.node.Node.start_api_server": None,  # the dashboard, with its usage reporter
    "ray._private.node.Node.start_log_monitor": None,
    # The node's agent then starts as it does where `ray[default]` is not installed.
    "ray._private.utils.get_dashboard_dependency_error": ImportError(),
}
_KNOWN_RAY = "2.61.0"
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
    """The dashboard would reach outward, and `ray.init` has no switch for it. It also halves the start."""
    with ExitStack() as restore:
        for path, answer in _REPLACED.items():
            holder, _, name = path.rpartition(".")
            try:
                owner = pkgutil.resolve_name(holder)
                restore.callback(setattr, owner, name, getattr(owner, name))
            except (ImportError, AttributeError):
                raise InputError(
                    f"Ray {version('ray')} has no {path}, which fbdist replaces to keep its own Ray off the "
                    f'network, so none began. Install "ray=={_KNOWN_RAY}", or use --workers 0.'
                ) from None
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

            with ExitStack() as running:
                with _environment(_DAEMON_SETTINGS | home), _without_idle_daemons():
                    running.callback(ray.shutdown)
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
