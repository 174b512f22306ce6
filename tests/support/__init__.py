"""What tests share: writing scans and jobs, running them, and comparing results."""

import contextlib
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import yaml
import zarr
from scipy import ndimage

import fbdist
from fbdist.cli.main import main


def lacking(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(what)


def sample(name):
    """A real scan under FBDIST_SAMPLES."""
    path = Path(os.environ.get("FBDIST_SAMPLES", "/nonexistent"), name)
    if not path.exists():
        lacking(f"set FBDIST_SAMPLES to a folder that holds {name}")
    return path.resolve()


def tool(name, *arguments):
    """Run another project's program, and return what it prints."""
    if not shutil.which(name):
        lacking(f"{name} is not installed")
    done = subprocess.run([name, *map(str, arguments)], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def cli(*arguments):
    """Run the command line in this process."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["fbdist", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    return Outcome(stop.value.code or 0, out.getvalue(), err.getvalue())


def save_zarr(path, volume, chunks=32):
    chunks, config = [min(chunks, n) for n in volume.shape], {"write_empty_chunks": not np.any(volume)}
    zarr.create_array(str(path), data=volume, chunks=chunks, overwrite=True, config=config)
    return path


def write_job(folder, scan, voxel_size="1 um", name="out", **sections):
    """A job on a path or an array, whose output is `folder / name`. `input` adds to the input section."""
    if isinstance(scan, np.ndarray):
        scan = save_zarr(folder / f"{name}-scan.zarr", scan)
    given = {"path": scan and str(scan), "voxel_size": voxel_size} | sections.pop("input", {})
    job = {
        "input": {key: value for key, value in given.items() if value or value == 0},
        "output": name,
        **sections,
    }
    path = folder / f"{name}.yaml"
    path.write_text(yaml.safe_dump(job, sort_keys=False))
    return path


def run_job(folder, scan, workers=0, **options):
    return fbdist.run(write_job(folder, scan, **options), workers=workers)


def computed(result):
    """The stages in which the last run did any work."""
    return {name for name, stage in result.summary["stages"].items() if stage["computed"]}


def angles(a, b):
    """Degrees between axes (..., 3), accurate near zero."""
    a, b = np.broadcast_arrays(np.asarray(a, np.float64), np.asarray(b, np.float64))
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.abs((a * b).sum(-1))))


def texture(shape, seed=0, smoothing=1.5):
    """Smooth random blobs, as float32 from 0 to 255."""
    blobs = ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), smoothing)
    return (255 * (blobs - blobs.min()) / np.ptp(blobs)).astype(np.float32)


def fibres(shape, direction_xyz, voxel=(1, 1, 1), wavelength=10.0, seed=0):
    """A sum of waves that is exactly constant along a direction. `voxel` is (z, y, x)."""
    random = np.random.default_rng(seed)
    z, y, x = np.ix_(*(np.arange(n) * side for n, side in zip(shape, voxel, strict=True)))
    volume = np.zeros(shape)
    for _ in range(12):
        wave = np.cross(direction_xyz, random.normal(size=3))
        wave *= 2 * np.pi / (wavelength * random.uniform(1, 1.6)) / np.linalg.norm(wave)
        volume += np.cos(wave[0] * x + wave[1] * y + wave[2] * z + random.uniform(0, 7))
    return (128 + 10 * volume).astype(np.float32)


def assert_same(a, b):
    """Two results hold the same arrays and streamlines, bit for bit."""
    assert a.maps.keys() == b.maps.keys()
    pairs = {name: (a.maps[name], b.maps[name]) for name in a.maps}
    for name in ("directions", "fod"):
        with contextlib.suppress(fbdist.InputError):
            pairs[name] = getattr(a, name), None
        if name in pairs:
            pairs[name] = getattr(a, name), getattr(b, name)
    for name, (first, second) in pairs.items():
        assert first.shape == second.shape and first[...].tobytes() == second[...].tobytes(), name
    if "tracking" in a.summary["stages"]:
        assert len(a.streamlines) == len(b.streamlines) > 0
        assert all(map(np.array_equal, a.streamlines, b.streamlines))
