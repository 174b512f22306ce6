"""The cut never shows."""

import pytest
from support import assert_same, run_job, texture

from fbdist.stages.tracking import coordinator, stage

SCAN = texture((37, 45, 53), smoothing=2)
JOB = {
    "voxel_size": {"z": "1.5 um", "y": "1 um", "x": "1 um"},
    "orientation": {"sigma": "1 vox", "rho": "2 vox"},
    "mask": {"min_intensity": 70, "min_fa": 0.1},
    "fod": {"cell": "5 um"},
    "tracking": {"seeds": {"count": 9000}, "min_length": "4 um"},
    "exports": ["tck", "nifti"],
}


@pytest.fixture(scope="module")
def uncut(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uncut")
    return folder, run_job(folder, SCAN, **JOB)


def assert_same_as(uncut, folder, result):
    assert_same(uncut[1], result)
    assert result.summary["stages"]["tracking"]["counts"] == uncut[1].summary["stages"]["tracking"]["counts"]
    for name in ("streamlines.tck", "fod.nii.gz", "fa.nii.gz"):
        assert (folder / "out/exports" / name).read_bytes() == (uncut[0] / "out/exports" / name).read_bytes()


@pytest.mark.parametrize("block", [10, 23])  # the halo is 12
def test_many_blocks_give_the_bits_of_one(uncut, tmp_path, block):
    result = run_job(tmp_path, SCAN, execution={"block": block}, **JOB)
    assert result.summary["stages"]["orientation"]["computed"] >= 12
    assert uncut[1].summary["stages"]["orientation"]["computed"] == 1
    assert_same_as(uncut, tmp_path, result)


@pytest.mark.parametrize("workers", [1, 2])
def test_ray_workers_give_the_bits_of_one_process(uncut, tmp_path, shared_ray, workers):
    assert_same_as(uncut, tmp_path, run_job(tmp_path, SCAN, workers, execution={"block": 20}, **JOB))


def test_full_buffers_and_a_narrow_window_of_batches_change_nothing(uncut, tmp_path, monkeypatch):
    monkeypatch.setattr(stage, "_TASK_POINTS", 20_011)
    monkeypatch.setattr(coordinator, "LEAST_OPEN_BATCHES", 1)
    monkeypatch.setattr(coordinator, "OPEN_BATCHES_PER_WORKER", 1)
    assert_same_as(uncut, tmp_path, run_job(tmp_path, SCAN, execution={"block": 30}, **JOB))


def test_tasks_of_several_blocks_change_nothing(uncut, tmp_path, monkeypatch):
    monkeypatch.setattr(coordinator, "_WORKERS_PER_BLOCK_OF_A_TASK", 1)
    assert_same_as(uncut, tmp_path, run_job(tmp_path, SCAN, execution={"block": 15}, **JOB))
