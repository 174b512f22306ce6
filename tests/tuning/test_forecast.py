import json

import numpy as np
import pytest
from support import cli, fibres, write_job

import fbdist
from fbdist.files.location import Location
from fbdist.tuning.forecast import StageForecast
from fbdist.tuning.timing import stored_bytes


def test_three_blocks_foretell_what_each_stage_stores(tmp_path):
    scan = np.random.default_rng(0).integers(18, 22, (144, 144, 192), np.uint8)
    scan[:48] += fibres((48, 144, 192), (1, 0, 0)).clip(45, 230).astype(np.uint8)
    job = write_job(
        tmp_path,
        scan,
        orientation={"rho": "2 vox"},
        mask={"min_intensity": 40},
        fod={"cell": "8 vox"},
        tracking={"seeds": {"spacing": "4 vox"}},
        execution={"block": 48},
    )
    outcome = cli("plan", job, "--measure", "--workers", 8, "--json")
    assert outcome.status == 0 and not (tmp_path / "out").exists()
    forecast = json.loads(outcome.out)["forecast"]
    assert forecast["blocks_timed"] == 3 and forecast["seconds"] == forecast["seconds_by_workers"]["8"]

    fbdist.run(job, workers=0)
    # The streamlines are four blocks long, which no one block shows.
    for stage, names in (("tracking", ["streamlines.zarr"]), ("fod", ["fod.ome.zarr", "density.ome.zarr"])):
        real = sum(stored_bytes(Location.parse(tmp_path / "out" / name)) for name in names)
        assert forecast["stages"][stage]["storage_bytes"] == pytest.approx(real, rel=0.4), stage
    real = sum(stored_bytes(Location.parse(path)) for path in (tmp_path / "out").glob("*.zarr"))
    assert forecast["storage_bytes"] == pytest.approx(real, rel=0.3)


def test_workers_share_a_stage_only_as_far_as_it_has_tasks():
    stage = StageForecast("orientation", busy_seconds=800, fixed_seconds=1, width=8, stored_bytes=0)
    assert stage.seconds(1) == 801
    assert 101 <= stage.seconds(8) == stage.seconds(64) < 120


def test_what_cannot_be_measured_is_named(tmp_path):
    stop = {"box": {"x": ["0 vox", "4 vox"]}}
    outcome = cli(
        "plan", write_job(tmp_path, fibres((24, 24, 24), (1, 0, 0)), tracking={"stop": stop}), "--measure"
    )
    assert outcome.status == 0 and "whole run" in outcome.out
    assert "tracking.stop" in outcome.out.partition("Not measured")[2]
