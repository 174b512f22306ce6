import json
import subprocess
import sys

import jsonschema
import numpy as np
import pytest
import tifffile
import yaml
from scipy import ndimage
from support import angles, cli, fibres, sample, save_zarr
from support.report import ROD_RADIUS, ROD_Y, ROD_Z, rod
from support.tissue import bundle, sparse_axons

import fbdist
from fbdist.job.load import load_job
from fbdist.tuning.presets import presets


def init(folder, scan, *flags):
    outcome = cli("init", scan, "--job", folder / "job.yaml", *flags)
    assert outcome.status == 0, outcome.err
    return outcome.out, yaml.safe_load((folder / "job.yaml").read_text())


@pytest.mark.parametrize("gain", [1, 1e-9])
def test_the_job_runs_as_it_is_and_finds_the_rod(tmp_path, gain):
    scan = tmp_path / "a scan: #1.tif"
    tifffile.imwrite(scan, rod() if gain == 1 else (rod() * gain).astype(np.float32))
    printed, job = init(tmp_path, scan, "--voxel-size", "3 um, 2 um, 2 um")
    assert "40 × 56 × 72" in printed and "3 × 2 × 2 um" in printed
    jsonschema.validate(job, json.loads((tmp_path / "fbdist.schema.json").read_text()))
    result = fbdist.run(tmp_path / "job.yaml", workers=0, overrides={"tracking.seeds.count": 200})
    z, y = np.ogrid[:40, :56]
    inside = np.hypot(z - ROD_Z, y - ROD_Y) <= ROD_RADIUS
    assert np.mean(result.maps["mask"][:, :, 30] == inside) > 0.99
    strides = [round(a / b) for a, b in zip(result.directions.voxel_size_um, (3, 2, 2), strict=True)]
    assert np.median(angles(result.directions[:, :, 15][inside[:: strides[0], :: strides[1]]], (1, 0, 0))) < 2
    assert len(result.streamlines) > 150 and result.summary["warnings"] == []


def test_noise_widens_the_scales_and_tissue_without_background_gets_no_threshold(tmp_path):
    clean, sigmas = fibres((48, 64, 64), (0.6, 0.8, 0), wavelength=16), []
    for name, noise in (("clean", 0), ("noisy", 90)):
        scan = clean + np.random.default_rng(1).normal(0, noise, clean.shape)
        _, job = init(tmp_path / name, save_zarr(tmp_path / f"{name}.zarr", scan), "--voxel-size", "1 um")
        assert job["mask"] is None
        sigmas.append(float(job["orientation"]["sigma"].split()[0]))
    assert sigmas[0] < 1 and 1.4 <= sigmas[1] <= 4


@pytest.mark.parametrize(
    ("name", "sigma", "level"),
    [
        ("mouse-micro-ct/sample.tif", (3, 7), None),
        ("heart-hip-ct/slices", (0.4, 1), (16900, 18000)),
        ("axons-light-sheet/axons.tif", (0.4, 1.5), (2500, 5000)),
        ("carbon-micro-ct/fiberform.tif", (0.4, 1), (80, 110)),
    ],
)
def test_real_scans_get_settings_near_those_that_suit_them(tmp_path, name, sigma, level):
    _, job = init(tmp_path, sample(name), "--voxel-size", "1 um")
    assert sigma[0] <= float(job["orientation"]["sigma"].split()[0]) <= sigma[1]
    assert level[0] < job["mask"]["min_intensity"] < level[1] if level else job["mask"] is None


@pytest.mark.parametrize(
    "scan", [np.zeros((3, 4, 5), "u1"), np.ones((1, 30, 30), "f4"), np.eye(20, dtype="u1")[None]]
)
def test_a_blank_or_tiny_scan_still_gets_a_valid_job(tmp_path, scan):
    init(tmp_path, save_zarr(tmp_path / "scan.zarr", scan), "--voxel-size", "1 um")
    assert cli("plan", tmp_path / "job.yaml").status == 0


@pytest.mark.parametrize("name", [name for name in presets() if not name.startswith("liu")])
def test_a_preset_is_its_protocol_on_the_users_scan(tmp_path, name):
    scan = save_zarr(tmp_path / "scan.zarr", rod())
    init(tmp_path, scan, "--voxel-size", "0.5 um", "--preset", name)
    ours, theirs = (load_job(path).job.model_dump() for path in (tmp_path / "job.yaml", presets()[name]))
    assert (ours["input"].pop("path"), ours.pop("output")) == (str(scan), str(tmp_path / "results/scan"))
    del ours["input"]["voxel_size"], theirs["input"]["voxel_size"], theirs["input"]["path"], theirs["output"]
    assert ours == theirs


def test_it_guesses_no_voxel_size_and_overwrites_no_job(tmp_path):
    scan, job = save_zarr(tmp_path / "scan.zarr", rod()), tmp_path / "job.yaml"
    for flags, words in (
        ([], "--voxel-size"),
        (["--voxel-size", "2"], "no unit"),
        (["--preset", "x"], "schurr"),
    ):
        outcome = cli("init", scan, "--job", job, *flags)
        assert outcome.status == 2 and words in outcome.err and not job.exists()
    job.write_text("mine")
    assert cli("init", scan, "--job", job, "--voxel-size", "1 um").status == 2 and job.read_text() == "mine"


def test_help_and_job_errors_import_nothing_heavy(tmp_path):
    (tmp_path / "job.yaml").write_text("input: {path: a.tif}\noutput: out\norientation: {rho: 4}\n")
    script = """
import sys
from fbdist.cli.main import main
for command in ("--help", "init --schema", "run job.yaml", "plan job.yaml", "preview job.yaml"):
    sys.argv[1:] = command.split()
    try:
        main()
    except SystemExit as stop:
        assert stop.code == (2 if "job.yaml" in command else 0), command
assert not {"ray", "numba", "dipy", "matplotlib", "tensorstore", "scipy"} & set(sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0 and done.stderr.count("has no unit") == 3, done.stderr


@pytest.mark.parametrize("level", [30, 250])
def test_dense_tissue_gets_ignore_and_gaps_and_no_threshold_from_its_cells(tmp_path, level):
    printed, job = init(
        tmp_path, save_zarr(tmp_path / "s.zarr", bundle(level=level).scan), "--voxel-size", "1 um"
    )
    assert (
        "dense tissue" in printed
        and "--fibres" in printed
        and "min_fa" not in (tmp_path / "job.yaml").read_text()
    )
    assert job["orientation"]["ignore"] == job["orientation"]["stride"] == "auto" and job["mask"] is None
    assert job["tracking"]["algorithm"] == "memory" and job["tracking"]["max_gap"]


@pytest.mark.parametrize(("sign", "floor"), [(1, -np.inf), (-1, -np.inf), (1, 325)])
def test_a_few_faint_axons_get_fine_scales_and_a_mask(tmp_path, sign, floor):
    scene = sparse_axons(count=4, noise=12)
    scan = sign * np.maximum(scene.scan, floor)
    printed, job = init(tmp_path, save_zarr(tmp_path / "s.zarr", scan), "--voxel-size", "1 um")
    assert "sparse axons" in printed and (job["orientation"]["sigma"], job["orientation"]["rho"]) == (
        "1 vox",
        "2 vox",
    )
    result = fbdist.run(
        tmp_path / "job.yaml", workers=0, overrides={"tracking": None, "fod": None, "exports": []}
    )
    mask = result.maps["mask"][...] > 0
    assert mask[scene.fibre].mean() > 0.9 and mask.mean() < 0.05 and result.summary["warnings"] == []
    assert np.median(angles(result.directions[...], scene.truth)[scene.fibre & mask]) < 5


def test_a_real_section_loses_its_black_background(tmp_path):
    printed, job = init(tmp_path, sample("thalamocortical-micro-ct/slice_309.png"), "--voxel-size", "1.17 um")
    assert "a section of dense tissue" in printed and 16 < job["mask"]["min_intensity"] < 48
    assert job["tracking"]["algorithm"] == "runge_kutta" and job["exports"] == ["tck"]


def test_dark_white_matter_stays_in_the_mask_and_a_flag_keeps_only_it(tmp_path):
    given = "init", sample("mouse-two-photon/brain"), "--voxel-size", "50 um, 40 um, 40 um", "--job"
    outcome = cli(*given, tmp_path / "all.yaml")
    assert "too coarse" in outcome.err and "--fibres dark" in outcome.out
    assert 10 < yaml.safe_load((tmp_path / "all.yaml").read_text())["mask"]["min_intensity"] < 35
    assert cli(*given, tmp_path / "dark.yaml", "--fibres", "dark").status == 0
    assert load_job(tmp_path / "dark.yaml").job.mask.local.keep == "dark"


def test_the_glass_around_a_mosaic_is_seen_though_its_middle_tile_is_all_tissue(tmp_path):
    scan = np.random.default_rng(0).normal(20, 2, (1, 640, 640))
    scan[:, 128:512, 128:512] += fibres((1, 384, 384), (1, 2, 0))
    lines = ["dim = 2"]
    for n, (y, x) in enumerate(128 * np.argwhere(np.ones((5, 5)))):
        tifffile.imwrite(tmp_path / f"{n}.tif", scan[0, y : y + 128, x : x + 128].astype(np.uint16))
        lines.append(f"{n}.tif; ; ({x}.0, {y}.0)")
    (listed := tmp_path / "TileConfiguration.txt").write_text("\n".join(lines))
    assert cli("init", listed, "--voxel-size", "1 um", "--job", tmp_path / "job.yaml").status == 0
    assert 26 < yaml.safe_load((tmp_path / "job.yaml").read_text())["mask"]["min_intensity"] < 120


def test_noise_in_thick_slices_does_not_turn_a_bundle_toward_z(tmp_path):
    random = np.random.default_rng(0)
    across = ndimage.gaussian_filter(random.normal(size=(96, 80, 1)), (1.5, 1.5, 0))
    slices = (120 * across / across.std()).reshape(24, 4, 80, 1).mean(1)
    tifffile.imwrite(tmp_path / "scan.tif", random.normal(2000 + slices, 100, (24, 80, 80)).astype(np.uint16))
    job = tmp_path / "job.yaml"
    assert cli("init", tmp_path / "scan.tif", "--voxel-size", "4 um, 1 um, 1 um", "--job", job).status == 0
    directions = fbdist.run(job, workers=0, overrides={"tracking": None}).directions[...]
    assert np.median(angles(directions, [1, 0, 0])) < 8


@pytest.mark.parametrize(("offset", "flags"), [(0, []), (30000, ["--background", "none"])])
def test_bright_fibres_keep_the_whole_of_a_wide_tract_at_any_offset(tmp_path, offset, flags):
    tract = np.abs(np.indices((40, 160, 96))[1] - 80) < 30
    noise = np.random.default_rng(0).normal(1000 + offset, 40, tract.shape)
    scan = noise + tract * (172.0 + fibres(tract.shape, (1, 0, 0.3)))
    tifffile.imwrite(tmp_path / "scan.tif", scan.astype(np.uint16))
    given = ["--voxel-size", "1 um", "--job", job := tmp_path / "job.yaml", "--fibres", "bright", *flags]
    assert cli("init", tmp_path / "scan.tif", *given).status == 0
    mask = fbdist.run(job, workers=0, overrides={"tracking": None}).maps["mask"][...] > 0
    assert mask[tract].mean() > 0.85 and mask[~tract].mean() < 0.1
