"""How inputs too large to be read through are known, and what that costs."""

import os
import shutil
from unittest import mock

import numpy as np
import pytest
import tifffile
import zarr
from support import cli, computed, texture, write_job
from support.run import files_of, quick_run

from fbdist.files import identity, local
from fbdist.files.location import Location


def known(path):
    return Location(str(path)).identity()


def rewrite(path, data):
    """With its time as it was."""
    status = path.stat()
    path.write_bytes(data)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.fixture
def folder(tmp_path):
    for n in range(300):
        (tmp_path / f"a/{n // 20}").mkdir(parents=True, exist_ok=True)
        (tmp_path / f"a/{n // 20}/{n}").write_bytes(b"%04d" % n)
    return tmp_path / "a"


def test_a_small_store_is_known_by_its_content_wherever_it_is(folder, memory_s3):
    for name, data in files_of(folder).items():
        memory_s3.target.put(f"x/{name}", data)
    copy = shutil.copytree(folder, folder.parent / "b", copy_function=shutil.copy)
    assert known(folder) == known(copy) == known("s3://b/x")
    rewrite(copy / "7/151", b"xxxx")
    assert known(folder) != known(copy)


def test_a_large_store_is_known_by_its_listing_and_samples(folder, monkeypatch):
    monkeypatch.setattr(identity, "MOST_FILES", 100)
    monkeypatch.setattr(local, "_LOOKED_AT", 7)
    copy, other = (shutil.copytree(folder, folder.parent / name) for name in "bc")
    assert known(folder) == known(copy)
    (copy / "7/151").write_bytes(b"xxxx")
    for file in other.glob("*/*"):
        rewrite(file, file.read_bytes()[::-1])
    assert len({known(folder), known(copy), known(other)}) == 3


def test_a_touched_folder_of_slices_is_the_same_input(tmp_path):
    (tmp_path / "slices").mkdir()
    for k, plane in enumerate(texture((8, 12, 12))):
        tifffile.imwrite(tmp_path / f"slices/s{k}.tif", plane)
    quick_run(job := write_job(tmp_path, "slices"))
    os.utime(tmp_path / "slices/s3.tif", (1, 1))
    assert not computed(quick_run(job))
    rewrite(tmp_path / "slices/s3.tif", (tmp_path / "slices/s4.tif").read_bytes())
    assert "orientation" in computed(quick_run(job))


@pytest.mark.parametrize("key", ["input.crop", "mask.box"])
def test_a_box_of_a_vast_store_is_known_by_its_voxels_without_a_listing(tmp_path, key):
    array = zarr.create_array(str(tmp_path / "s.zarr"), shape=(200, 200, 200), chunks=(4, 4, 4), dtype="u1")
    array[:12, :12, :12] = texture((12, 12, 12)).astype(np.uint8)
    job = write_job(tmp_path, "s.zarr", orientation={"sigma": "1 vox", "rho": "1 vox"}, pyramids=False)
    box = {key: {axis: ["0 vox", "8 vox"] for axis in "zyx"}, "execution.block": 16 if "crop" in key else 100}

    def redone():
        with mock.patch.object(Location, "files", side_effect=AssertionError("listed")):
            return cli("plan", job, *(w for k, v in box.items() for w in ("--set", f"{k}={v}"))).out

    quick_run(job, **box)
    array[150, 150, 150] = 9
    assert "Reuse" in redone() and "Redo" not in redone()
    array[(7 if "crop" in key else 10), 5, 5] = 0  # under a mask, in its halo
    assert "the input has changed" in redone()
