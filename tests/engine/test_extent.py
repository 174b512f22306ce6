"""Work follows the mask, and leaving it out changes nothing."""

import json

import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from support import cli, fibres, write_job
from support.run import quick_run

import fbdist
from fbdist.engine.stage import BlockStage
from fbdist.geometry.box import Box
from fbdist.geometry.extents import outside
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.stages.draft import Draft

SHAPE = (40, 48, 64)
BOX = {"z": ["17 vox", "32 vox"], "y": ["16 vox", "30 vox"], "x": ["33 vox", "60 vox"]}
SPHERE = {"centre": {"z": "20 vox", "y": "20 vox", "x": "50 vox"}, "radius": "9 vox"}
SECTIONS = {
    "fod": {"cell": "8 vox"},
    "tracking": {"seeds": {"count": 200}, "max_gap": "4 vox"},
    "regions": {"half": {"box": {"x": ["0 vox", "40 vox"]}}, "ball": {"sphere": SPHERE}},
    "analysis": {"peaks": True, "track_density": "2 vox"},
}


def test_what_lies_outside_a_box_is_covered_once():
    for other in (Box((1, 2, 0), (3, 9, 4)), Box((7, 0, 0), (9, 2, 2)), Box.of((5, 5, 5))):
        counts = np.zeros((5, 5, 5), int)
        for part in (*outside(Box.of(counts.shape), other), other):
            counts[part.slices] += 1
        assert (counts == 1).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"mask": {"box": BOX, "sphere": SPHERE}, "orientation": {"stride": "auto"}},
        {"mask": {"box": BOX}, "orientation": {"stride": 3}, "execution": {"block": 8, "objects": 20}},
        {"mask": {"sphere": SPHERE, "grow": "2 vox"}},
        {"mask": {"box": BOX}, "fod": {"cell": "8 vox", "only": True}, "tracking": None, "analysis": None},
    ],
)
def test_leaving_blocks_out_changes_no_value_and_no_count(tmp_path, monkeypatch, changes):
    sections = SECTIONS | {"execution": {"block": 16}, "pyramids": True} | changes
    job = write_job(tmp_path, fibres(SHAPE, (1, 0.3, 0)), **sections)
    monkeypatch.setattr("fbdist.api.running.write_report", None)
    monkeypatch.setattr("fbdist.stages.pyramids.SMALL_SIDE", 2)
    spared = fbdist.run(
        job,
        workers=0,
    )
    monkeypatch.setattr(BlockStage, "worked", property(lambda stage: Box.of(stage.tiling.shape)))
    monkeypatch.setattr(Draft, "extent_on", lambda *_: None)
    whole = fbdist.run(job, workers=0, output=tmp_path / "whole")

    ours, theirs = (result.summary["stages"] for result in (spared, whole))
    assert ours["fod"]["computed"] < theirs["fod"]["computed"]
    assert not any(stage["reused"] for stage in ours.values())
    for name in ours:
        assert ours[name]["findings"] == theirs[name]["findings"], name
    for path in (tmp_path / "whole").glob("*.ome.zarr/*/zarr.json"):
        twin = tmp_path / "out" / path.relative_to(tmp_path / "whole")
        assert np.array_equal(zarr.open(twin.parent)[...], zarr.open(path.parent)[...], equal_nan=True), path
    assert (tmp_path / "out/tables/regions.csv").read_text() == (
        tmp_path / "whole/tables/regions.csv"
    ).read_text()
    if sections["tracking"]:
        assert all(np.array_equal(*pair) for pair in zip(spared.streamlines, whole.streamlines, strict=True))


@pytest.mark.parametrize("by_file", [False, True])
def test_a_speck_of_a_vast_store_takes_a_few_tasks_and_is_exported_alone(tmp_path, by_file):
    store = zarr.create_array(tmp_path / "vast.zarr", shape=(21_000,) * 3, chunks=(64,) * 3, dtype="f4")
    store[14_720:14_784, 6_336:6_400, 10_560:10_624] = fibres((64, 64, 64), (1, 0, 0))
    corner = {"z": 14_730, "y": 6_350, "x": 10_570}
    mask = {"box": {axis: [f"{n} vox", f"{n + 40} vox"] for axis, n in corner.items()}}
    if by_file:
        coarse = np.zeros((100, 100, 100), np.uint8)
        coarse[70, 30, 50] = 1
        tifffile.imwrite(tmp_path / "mask.tif", coarse)
        mask = {"path": "mask.tif"}
    sections = SECTIONS | {
        "regions": {"half": {"box": {"x": ["0 vox", "10590 vox"]}}},
        "fod": {"cell": "16 vox"},
    }
    job = write_job(
        tmp_path,
        tmp_path / "vast.zarr",
        mask=mask,
        orientation={"stride": "auto"},
        pyramids=True,
        exports=["nifti"],
        **sections,
    )
    planned = json.loads(cli("plan", job, "--json").out)
    assert planned["output_size_bytes"] < 2**27 and len(planned["warnings"]) == by_file
    result = fbdist.run(job, workers=0)

    assert max(stage["computed"] for stage in result.summary["stages"].values()) <= 32
    assert len(result.streamlines) > 20 and not [w for w in result.summary["warnings"] if "report" in w]
    for name in ("density", "track_density"):
        image = nibabel.load(tmp_path / f"out/exports/{name}.nii.gz")
        middle = np.argwhere(image.get_fdata()).mean(0)
        place = 1000 * nibabel.affines.apply_affine(image.affine, middle) / planned["voxel_size_um"][0]
        assert place == pytest.approx([10_590, 6_370, 14_750], abs=15)


def test_the_maxima_of_scales_leave_out_obstacles_far_from_a_speck_too(tmp_path, monkeypatch):
    monkeypatch.setattr(Draft, "is_speck", lambda *_: True)
    scales = [{"sigma": "1 vox", "rho": f"{rho} vox"} for rho in (2, 4)]
    mask, orientation = {"box": {"y": ["40 vox", "70 vox"]}}, {"ignore": "auto", "scales": scales}
    job = write_job(tmp_path, fibres((1, 600, 64), (1, 0.3, 0)), mask=mask, orientation=orientation)
    search = next(stage for stage in make_plan(load_job(job)).stages if stage.name == "ignore")
    assert search.layer.filled == search.layer.grid.box


def test_averages_and_obstacles_are_found_only_around_a_speck(tmp_path, monkeypatch):
    scan = fibres((1, 900, 900), (1, 0.3, 0))
    scan[0, np.hypot(*np.indices((900, 900)) % 60 - 30) < 7] = 0
    local = {"keep": "bright", "radius": "16 vox", "margin": 0}
    box = {"y": ["400 vox", "470 vox"], "x": ["190 vox", "256 vox"]}
    mask = {"box": box, "smooth": "2 vox", "min_intensity": 20, "local": local, "open": "1 vox"}
    job = write_job(tmp_path, scan, mask=mask, orientation={"ignore": "auto"}, execution={"block": 32})
    whole = quick_run(job, tmp_path / "whole")
    monkeypatch.setattr(Draft, "is_speck", lambda *_: True)
    spared = quick_run(job)
    for name in ("ignore_texture", "ignore"):
        assert spared.summary["stages"][name]["computed"] < whole.summary["stages"][name]["computed"]
    assert whole.directions[...].any() and np.array_equal(spared.directions[...], whole.directions[...])
