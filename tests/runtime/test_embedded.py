"""The installed package, outside the checkout, with its own Ray."""

import contextlib
import ipaddress
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from support import texture, write_job

import fbdist
from fbdist.runtime.embedded import embedded_ray

ROOT = Path(__file__).parents[2]


def is_loopback(address):
    parsed = ipaddress.ip_address(address.ip)
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback


def test_an_embedded_run_keeps_to_loopback_and_leaves_nothing_behind(tmp_path):
    job, home = (
        write_job(tmp_path, texture((24, 24, 24)), tracking={}, execution={"block": 12}),
        tmp_path / "home",
    )
    home.mkdir()
    environment = {k: v for k, v in os.environ.items() if not k.startswith("RAY_")} | {"HOME": str(home)}
    run = psutil.Popen([sys.executable, "-m", "fbdist", "run", job, "--workers", "2"], env=environment)
    family, commands, addresses = set(), set(), set()
    for _ in range(1500):
        with contextlib.suppress(psutil.Error):
            for member in [run, *run.children(recursive=True)]:
                family.add(member)
                commands.add(" ".join(member.cmdline()[:3]))
                addresses |= {end for c in member.net_connections() for end in (c.laddr, c.raddr) if end}
        with contextlib.suppress(psutil.TimeoutExpired):
            run.wait(0.2)
            break
    assert run.wait(1) == 0
    assert any("raylet" in command for command in commands) and addresses
    assert all(map(is_loopback, addresses))
    assert not any("dashboard.py" in command for command in commands), "it is what probes and reports"
    _, alive = psutil.wait_procs(list(family - {run}), timeout=5)
    assert not [member for member in alive if member.status() != psutil.STATUS_ZOMBIE]
    assert not [path for path in home.iterdir() if path.name != ".cache"]
    assert len(fbdist.open_result(tmp_path / "out").streamlines) > 0


def test_a_built_wheel_runs_the_job_outside_the_checkout(tmp_path):
    def python(*arguments, **options):
        return subprocess.run([sys.executable, *map(str, arguments)], check=True, timeout=600, **options)

    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    python(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        tmp_path / "site",
        *tmp_path.glob("*.whl"),
    )
    job = write_job(tmp_path, texture((16, 16, 16)), fod={"cell": "8 vox"}, tracking={}, exports=["tck"])
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    python("-c", f"import fbdist; assert fbdist.__file__.startswith({str(tmp_path)!r})", **outside)
    python(tmp_path / "site/bin/fbdist", "run", job, "--workers", 0, **outside)
    assert (tmp_path / "site/fbdist/py.typed").exists()
    assert (tmp_path / "out/exports/streamlines.tck").stat().st_size > 1000


def test_a_ray_whose_private_function_has_moved_is_named_and_not_started(monkeypatch):
    monkeypatch.delattr("ray._private.node.Node.start_api_server")
    monkeypatch.setattr("ray.init", lambda **_: pytest.fail("Ray was started"))
    with pytest.raises(fbdist.InputError, match=r"has no .*start_api_server.*--workers 0"), embedded_ray(1):
        pass
