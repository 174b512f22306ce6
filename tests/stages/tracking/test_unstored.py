"""Tracking on directions that are computed where the particles go."""

from unittest import mock

import numpy as np
import pytest
from support import cli, fibres, run_job, texture
from support.analysis import write_points

from fbdist.stages.orientation.method import MaskedMethod

SCAN = texture((30, 41, 47), smoothing=2)
JOB = {"mask": {"min_intensity": 70}, "pyramids": False}


@pytest.mark.parametrize(
    ("algorithm", "seeds", "stride"),
    [("fact", {"count": 300}, 1), ("memory", {"spacing": "6 vox"}, 1), ("fact", {"count": 300}, "auto")],
)
def test_the_streamlines_are_those_of_a_stored_field(tmp_path, algorithm, seeds, stride):
    job = JOB | {"orientation": {"sigma": "1 vox", "rho": "4 vox", "stride": stride}}
    tracking = {"algorithm": algorithm, "seeds": seeds, "max_gap": "4 vox"}
    stored = run_job(tmp_path, SCAN, name="stored", tracking=tracking, **job).streamlines
    fod = {"cell": "8 vox", "only": True}
    lean = run_job(tmp_path, SCAN, tracking=tracking, fod=fod, execution={"block": 24}, **job).streamlines
    assert len(lean) == len(stored) > 100 and all(map(np.array_equal, lean, stored))
    assert not (tmp_path / "out/directions.ome.zarr").exists()


def test_workers_keep_the_same_target_as_one_process_on_a_stored_field(tmp_path, shared_ray):
    tracking = {"algorithm": "memory", "target": 1500, "direction": "x", "max_length": "6 vox"}
    job = JOB | {"orientation": {"stride": "auto"}}
    stored = run_job(tmp_path, SCAN, name="stored", tracking=tracking, **job).streamlines
    job |= {"tracking": tracking | {"only": True}, "execution": {"block": 24}}
    lean = run_job(tmp_path, SCAN, 2, **job).streamlines
    assert len(lean) == len(stored) == 1500 and all(map(np.array_equal, lean, stored))


def test_one_seed_computes_only_along_its_way(tmp_path, monkeypatch):
    # The few boxes that are sampled for warnings would cover so small a scan.
    monkeypatch.setattr("fbdist.modalities.tensor.doubts._MOST_TRIED", 0)
    tracking = {"seeds": {"points": write_points(tmp_path, (20, 8, 8))}, "only": True}
    with mock.patch.object(
        MaskedMethod, "compute", autospec=True, side_effect=MaskedMethod.compute
    ) as compute:
        scan = fibres((48, 48, 48), (1, 0, 0))
        result = run_job(tmp_path, scan, tracking=tracking, execution={"block": 16})
    assert np.ptp(result.streamlines[0][:, 0]) > 46
    assert sum(call.args[1].size for call in compute.call_args_list) == scan.size / 9
    assert (tmp_path / "out/report.html").exists()
    assert cli("figure", tmp_path / "out", tmp_path / "lines.png", "--size", 100).status == 0
    assert cli("publish", tmp_path / "out", tmp_path / "site").status == 0
