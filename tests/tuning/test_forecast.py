import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import yaml
import zarr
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


@pytest.mark.parametrize("name", ["tensor", "nissl", "psoct", "dmri"])
def test_a_job_with_every_section_is_measured(tmp_path, name):
    pinning = runpy.run_path(Path(__file__).parents[2] / "scripts/pin-release")
    (tmp_path / "scans").mkdir()
    pinning["write_scans"](tmp_path / "scans")
    job = pinning["JOBS"][name] | {"output": "out"}
    if name != "dmri":
        analysis = {"peaks": True, "measures": True, "clusters": {"distance": "10 vox"}, "weights": True}
        analysis |= {
            "track_density": "2 vox",
            "laminae": True,
            "profiles": {"p": {"through": ["left"], "maps": ["density"]}},
        }
        job["analysis"] = job.get("analysis", {}) | analysis
        job["regions"] = pinning["JOBS"]["tensor"]["regions"] if name == "tensor" else {}
        job["regions"] |= {"left": {"box": {"x": ["0 vox", "20 vox"]}}}
    if name == "tensor":
        job["tracking"] = {"target": 50, "exclude": {"name": "bright"}}
        job["mask"] = {"name": "left", "open": "1 vox", "smooth": "2 vox", "min_intensity": "otsu"}
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(job))
    outcome = cli("plan", tmp_path / "job.yaml", "--measure", "--json")
    assert outcome.status == 0, outcome.err
    planned = json.loads(outcome.out)
    sizes = {stage["name"]: stage["output_bytes"] for stage in planned["stages"]}
    empty = [stage for stage, size in sizes.items() if stage.startswith("export_") and not size]
    assert not [stage for stage in empty if "centroids" not in stage and "transform" not in stage]
    assert name == "dmri" or planned["forecast"]["stages"]["streamlines_measures"]["storage_bytes"]


def test_a_vast_scan_is_sized_and_a_speck_of_it_is_foretold_to_be_brief(tmp_path):
    store = zarr.create_array(tmp_path / "vast.zarr", shape=(21_000,) * 3, chunks=(64,) * 3, dtype="f4")
    store[640:704, 640:704, 640:704] = fibres((64, 64, 64), (1, 0, 0))
    sections = {"fod": {"cell": "16 vox"}, "tracking": {"seeds": {"count": 300}}, "exports": ["nifti", "tck"]}
    job = write_job(tmp_path, tmp_path / "vast.zarr", **sections)
    planned = json.loads(cli("plan", job, "--json").out)
    sizes = {stage["name"]: stage["output_bytes"] for stage in planned["stages"]}
    assert sizes["export_fod"] == 1313**3 * 45 * 4
    assert sizes["pyramid_orientation"] == pytest.approx(sizes["orientation"] / 7, rel=0.01)
    assert "fod.nii.gz (379" in planned["warnings"][0]

    box = {"box": {axis: ["650 vox", "700 vox"] for axis in "zyx"}}
    job = write_job(tmp_path, tmp_path / "vast.zarr", mask=box, **sections)
    planned = json.loads(cli("plan", job, "--measure", "--json").out)
    assert planned["blocks"] == 1 and not planned["warnings"]
    assert planned["forecast"]["storage_bytes"] < 10**7
