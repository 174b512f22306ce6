"""Several blocks in one task and one object, as in a very large scan."""

import json
from unittest import mock

import numpy as np
import pytest
import tifffile
import zarr
from support import assert_same, cli, computed, fibres, write_job

import fbdist
from fbdist.files.location import Location
from fbdist.geometry.grid import Grid
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.stages import draft
from fbdist.stages.orientation.stage import Orient
from fbdist.storage.layer import Encoding, Layer

SCAN = fibres((20, 70, 150), (1, 0.5, 0.2)).astype("uint8")
SECTIONS = {
    "orientation": {"rho": "1 vox"},
    "mask": {"box": {"x": ["0 vox", "100 vox"]}},
    "fod": {"cell": "8 vox", "lmax": 4},
    "tracking": {"seeds": {"count": 500}},
    "execution": {"block": 16},
}


def shards(folder):
    return sorted(path for path in (folder / "c").rglob("*") if path.is_file())


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("groups")
    tifffile.imwrite(folder / "scan.tif", SCAN)
    return write_job(folder, folder / "scan.tif", **SECTIONS)


@pytest.fixture(scope="module")
def plain(job):
    return fbdist.run(job, workers=0)


@pytest.mark.parametrize("block", [16, 64])
def test_groups_change_the_number_of_objects_and_no_value(job, plain, tmp_path, block):
    overrides = {"execution": {"block": block, "objects": 4}}
    assert_same(plain, fbdist.run(job, workers=0, output=tmp_path, overrides=overrides))
    arrays = [path.parent.relative_to(tmp_path) for path in tmp_path.glob("*.ome.zarr/*/zarr.json")]
    assert len(arrays) > 12 and len(shards(job.parent / "out/fa.ome.zarr/0")) == 70
    for array in arrays:
        assert 0 < len(shards(tmp_path / array)) <= 4
        assert np.array_equal(
            *(zarr.open_array(root / array)[...] for root in (tmp_path, job.parent / "out"))
        )


def test_a_lost_object_is_made_again_by_its_one_task(job, plain, tmp_path):
    options = {"workers": 0, "output": tmp_path, "overrides": {"execution.objects": 8}}
    fbdist.run(job, **options)
    shards(tmp_path / "fa.ome.zarr/0")[1].unlink()
    assert cli("verify", tmp_path, "--workers", 0).status == 1
    mended = fbdist.run(job, **options)
    assert computed(mended) == {"orientation"} and mended.summary["stages"]["orientation"]["computed"] == 1
    assert_same(plain, mended)


def test_the_copy_of_a_large_scan_is_grouped_too(job, monkeypatch):
    monkeypatch.setattr(draft, "_UNGROUPED_VOXELS", SCAN.size - 1)
    assert all(stage.most_tasks == 2000 for stage in make_plan(load_job(job)).stages)


def test_tracking_reads_a_large_object_in_blocks(tmp_path):
    fod = Layer(Location.parse(tmp_path), Grid((512,) * 3, (1.0,) * 3), Encoding("float32", channels=45))
    fod.create((64, 64, 64), (4, 4, 4))
    assert 64**3 <= np.prod(fod.stored_block) <= 2**27 / 180 and not any(np.mod(256, fod.stored_block))


def test_resuming_deletes_what_killed_workers_left_half_written(job, tmp_path, monkeypatch):
    litter = tmp_path / "fa.ome.zarr/0/c/.0.0123abcd.partial"
    monkeypatch.setattr(Orient, "process_block", mock.Mock(side_effect=KeyboardInterrupt))
    for attempt in range(2):
        with pytest.raises(KeyboardInterrupt):
            fbdist.run(job, workers=0, output=tmp_path)
        if not attempt:
            litter.parent.mkdir()
            litter.write_bytes(b"half a shard")
    assert not litter.exists()


def test_an_image_of_a_trillion_voxels_is_under_two_thousand_objects(tmp_path):
    zarr.create_array(str(tmp_path / "scan.zarr"), shape=(10**4,) * 3, dtype="u1", chunks=(128,) * 3)
    plan = json.loads(cli("plan", write_job(tmp_path, "scan.zarr", fod={"cell": "32 vox"}), "--json").out)
    tasks = {stage["name"]: stage["tasks"] for stage in plan["stages"]}
    assert plan["blocks"] == 64000 and 1000 <= tasks["orientation"] == tasks["fod"] <= 2000
    assert plan["memory_per_worker_bytes"] < 2 * 2**30
