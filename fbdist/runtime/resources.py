"""The cores and memory that this process may really use."""

import contextlib
import os
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

#: Left for the coordinator and Ray's daemons.
_RESERVED_BYTES = 2**30


def _limits(root: Path, controller: str, *names: str) -> Iterator[list[str]]:
    """The words in the named files, for this process's control group and each one above it."""
    membership = root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        mount, inner = root / "sys/fs/cgroup" / controllers, Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            files = [mount / folder / name for name in names]
            if all(os.access(file, os.R_OK) for file in files):
                yield [word for file in files for word in file.read_text().split()]


def allow_many_files() -> None:
    """A coordinator and its Ray hold a connection to each worker, and the usual limit is 1,024 files."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with contextlib.suppress(ValueError, OSError):  # macOS states no hard limit, and takes no such soft one
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def usable_cores(root: Path = Path("/")) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [
        *_limits(root, "cpu", "cpu.max"),
        *_limits(root, "cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    return max(1, min([cores, *(int(quota) // int(period) for quota, period in quotas if quota.isdecimal())]))


def usable_bytes(root: Path = Path("/")) -> int:
    limits = [*_limits(root, "memory", "memory.max"), *_limits(root, "memory", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(int(limit) for (limit,) in limits if limit.isdecimal())])


def default_workers(memory_per_worker: int, root: Path = Path("/")) -> int:
    return max(1, min(usable_cores(root), (usable_bytes(root) - _RESERVED_BYTES) // memory_per_worker))
