"""`init`, `preview` and `plan --measure` for PS-OCT and ready maps."""

import json

import numpy as np
import pytest
import tifffile
import yaml
from PIL import Image
from support import angles, cli, sample
from support.psoct import axes, measure, save, smooth_field

import fbdist

SIZE = "--voxel-size", "150 um, 10 um, 10 um"


def initiated(folder, source, *options):
    outcome = cli("init", source, "--job", folder / "job.yaml", *options)
    assert outcome.status == 0, outcome.err
    return folder / "job.yaml"


def assert_previewed_and_measured(job):
    outcome = cli("preview", job)
    assert outcome.status == 0 and "leaves nothing" not in outcome.err, outcome.err
    colours = np.asarray(Image.open(job.parent / "job-preview.png").convert("RGB"))
    assert (np.ptp(colours, axis=-1) > 100).sum() > 8000
    outcome = cli("plan", job, "--measure", "--json")
    assert outcome.status == 0, outcome.err
    forecast = json.loads(outcome.out)["forecast"]
    assert forecast["stages"]["orientation"]["storage_bytes"] > 0
    return forecast


def test_a_folder_of_psoct_sections_in_doubled_radians_runs_from_its_first_job(tmp_path):
    truth, strength = smooth_field((96, 128))(*np.indices((96, 128), float))
    (tmp_path / "maps").mkdir()
    for name, tilt in (("normal", 0), ("tilt-15", -15)):
        for k in range(4):
            dn, angle = measure(truth, tilt, dn=strength, noise=0.005, seed=k)
            save(tmp_path / "maps", f"{name}_biref_{k}.tif", dn)
            save(tmp_path / "maps", f"{name}_orientation_{k}.tif", np.radians(2 * angle))
    job = initiated(tmp_path, tmp_path / "maps", "--method", "psoct", *SIZE)
    forecast, result = assert_previewed_and_measured(job), fbdist.run(job, workers=0)
    assert result.directions.shape == (4, 96, 128, 3) and np.median(angles(result.directions[2], truth)) < 1.5
    stored = sum(
        path.stat().st_size for path in tmp_path.glob("results/*/psoct/view_0_*/0/c/**/*") if path.is_file()
    )
    assert forecast["stages"]["psoct_view_0"]["storage_bytes"] == pytest.approx(stored, rel=0.2)

    job.unlink()
    preset = yaml.safe_load(initiated(tmp_path, tmp_path / "maps", "--preset", "liu", *SIZE).read_text())
    assert [view["tilt"] for view in preset["input"]["views"]] == [0, -15] and preset["fod"][
        "cell"
    ] == "0.5 mm"


def test_scattered_light_is_taken_for_three_fibres_with_no_data_at_minus_one(tmp_path):
    job = initiated(tmp_path, sample("scattered-light"), "--method", "field", "--voxel-size", "6.5 um")
    entries = yaml.safe_load(job.read_text())["input"]["fields"]
    assert [(entry["angle"][-10:], entry["no_data"]) for entry in entries] == [
        (f"dir_{n}.tiff", -1) for n in (1, 2, 3)
    ]
    assert_previewed_and_measured(job)


def test_real_psoct_sections_are_taken_for_doubled_radians(tmp_path):
    job = initiated(tmp_path, sample("psoct-and-dti") / "slice*.nii.gz", "--method", "field")
    (entry,) = yaml.safe_load(job.read_text())["input"]["fields"]
    assert (entry["no_data"], entry["angles"]["unit"], entry["angles"]["doubled"]) == (0, "radians", True)
    assert_previewed_and_measured(job)


def test_a_volume_of_vectors_is_known_by_its_shape(tmp_path):
    tifffile.imwrite(
        tmp_path / "v.tif", axes(np.full((8, 20, 24), 30), 10).astype("f4"), photometric="minisblack"
    )
    job = initiated(tmp_path, tmp_path / "v.tif", "--method", "field", *SIZE)
    assert_previewed_and_measured(job)
    assert angles(fbdist.run(job, workers=0).directions[...], axes(30, 10)).max() < 0.01
