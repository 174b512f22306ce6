"""A tighter mask gives what a fresh run gives, without the tensor being computed again."""

from unittest import mock

import numpy as np
import pytest
import tifffile
from support import save_zarr, texture, write_job
from support.run import assert_same_files, files_of, quick_run

from fbdist.modalities.tensor.method import TensorMethod
from fbdist.stages.orientation.stage import Orient

SHAPE = (16, 16, 72)
SCAN = texture(SHAPE)
JOB = {"orientation": {"sigma": "1 vox", "rho": "2 vox"}, "fod": {"cell": "8 vox", "lmax": 2}}


def until(x):
    return {"box": {"x": ["0 vox", f"{x} vox"]}}


@pytest.fixture
def job(tmp_path):
    for name, first in (("wide", 4), ("narrow", 30)):
        tifffile.imwrite(tmp_path / f"{name}.tif", (np.indices(SHAPE)[2] >= first).astype(np.uint8))
    return write_job(tmp_path, SCAN, execution={"block": 16}, **JOB)


def tensors(job, output=None, **changes):
    """Run, and count the blocks whose tensor was computed."""
    with mock.patch.object(
        TensorMethod, "compute", autospec=True, side_effect=TensorMethod.compute
    ) as compute:
        result = quick_run(job, output, **changes)
    return compute.call_count, result.summary["stages"]["orientation"]["counts"]


@pytest.mark.parametrize(
    ("before", "after", "blocks"),
    [
        ({}, {"min_fa": 0.6}, 0),
        ({"min_fa": 0.5}, {"min_fa": 0.6}, 0),
        ({"min_confidence": 0.3}, {"min_fa": 0.6, "min_confidence": 0.4, **until(40)}, 0),
        (until(60), until(20), 0),
        ({"path": "wide.tif"}, {"path": "narrow.tif"}, 0),
        ({"min_intensity": "20%"}, {"min_intensity": "30%", "min_fa": 0.6}, 0),
        ({"min_intensity": 100}, {"min_intensity": 90}, 5),
        ({"min_intensity": "tissue"}, {"min_intensity": "30%"}, 5),
        ({"max_intensity": "60%"}, {"max_intensity": "60%", "min_intensity": "tissue"}, 5),
        (until(20), until(40), 2),
        (until(20), {}, 4),
        ({"min_fa": 0.6}, {"min_fa": 0.5}, 5),
    ],
)
def test_only_blocks_that_the_earlier_mask_cut_short_are_computed(job, before, after, blocks):
    quick_run(job, mask=before)
    computed, counts = tensors(job, mask=after, execution__block=16 if blocks else 24)
    _, fresh = tensors(job, job.parent / "fresh", mask=after, execution__block=16 if blocks else 24)
    assert computed == blocks and 0 < counts["fibre voxels"] == fresh["fibre voxels"]
    assert counts == fresh or "removed by the mask's other conditions" in counts
    assert_same_files(files_of(job.parent / "out"), files_of(job.parent / "fresh"))
    assert not (job.parent / "out/record/earlier").exists()


@pytest.mark.parametrize("objects", [None, 1])
def test_sparse_directions_and_their_fine_mask_are_narrowed(job, objects):
    keys = {"orientation__stride": "auto", "orientation__rho": "4 vox", "execution__objects": objects}
    tighter = {"min_fa": 0.5, "min_confidence": 0.3, "min_intensity": 110, **until(41)}
    quick_run(job, mask={"min_confidence": 0.2, "min_intensity": 90, **until(61)}, **keys)
    assert tensors(job, mask=tighter, **keys)[0] == 0
    fresh = quick_run(job, job.parent / "fresh", mask=tighter, **keys)
    assert (
        fresh.directions.shape[2] < fresh.maps["mask"].shape[2] and 0 < fresh.maps["mask"][...].mean() < 0.5
    )
    assert_same_files(files_of(job.parent / "out"), files_of(job.parent / "fresh"))


@pytest.mark.parametrize("key", ["orientation.stride", "orientation.ignore"])
def test_a_scan_far_from_zero_is_narrowed_by_a_mask_file(job, key):
    keys = {"input.path": str(save_zarr(job.parent / "far.zarr", SCAN + 30_000)), key: "auto"}
    quick_run(job, mask="wide.tif", **keys)
    assert tensors(job, mask="narrow.tif", **keys)[0] == 0
    quick_run(job, job.parent / "fresh", mask="narrow.tif", **keys)
    assert_same_files(files_of(job.parent / "out"), files_of(job.parent / "fresh"))


def test_an_interrupted_narrowing_can_still_be_taken_back(job):
    quick_run(job, mask__min_fa=0.3)
    with mock.patch.object(Orient, "finish", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        quick_run(job, mask__min_fa=0.9)
    assert tensors(job, mask__min_fa=0.4)[0] == 0
    quick_run(job, job.parent / "fresh", mask__min_fa=0.4)
    assert_same_files(files_of(job.parent / "out"), files_of(job.parent / "fresh"))


def test_directions_that_have_lost_a_chunk_are_not_built_on(job):
    quick_run(job)
    (job.parent / "out/directions.ome.zarr/0/c/0/0/0/1").unlink()
    assert tensors(job, mask__min_fa=0.5)[0] == 5


def test_another_results_directions_are_narrowed(job):
    quick_run(job)
    assert tensors(job, job.parent / "second", start_from="out", mask__min_fa=0.6)[0] == 0
    quick_run(job, job.parent / "fresh", mask__min_fa=0.6)
    assert_same_files(files_of(job.parent / "second"), files_of(job.parent / "fresh"))
