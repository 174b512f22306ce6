import os

import pytest

from fbdist.runtime.resources import default_workers, usable_bytes, usable_cores

V2 = {
    "proc/self/cgroup": "0::/job/step",
    "sys/fs/cgroup/job/cpu.max": "650000 100000",
    "sys/fs/cgroup/job/step/cpu.max": "max 100000",
    "sys/fs/cgroup/job/memory.max": "max",
    "sys/fs/cgroup/job/step/memory.max": str(2**31),
}
V1 = {
    "proc/self/cgroup": "3:cpu,cpuacct:/job\n2:memory:/job",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "650000",
    "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": str(2**31),
}


@pytest.mark.parametrize("files", [V1, V2])
def test_a_control_group_limits_the_workers(tmp_path, monkeypatch, files):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    assert usable_cores(tmp_path) == 64
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert (usable_cores(tmp_path), usable_bytes(tmp_path)) == (6, 2**31)
    assert [default_workers(size, tmp_path) for size in (2**20, 2**28, 2**33)] == [6, 4, 1]
