import numpy as np
import pytest
import tifffile
from support import cli, texture, write_job

from fbdist.job.load import load_job
from fbdist.job.units import parse_length

HEAD = "input:\n  path: scan.tif\n  voxel_size: 1.2 um\noutput: out\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("scan.tif", texture((12, 16, 16)).astype(np.uint8))
    return tmp_path


def refusal(folder, text, *arguments):
    (folder / "job.yaml").write_text(text)
    status, _, err = cli("run", "job.yaml", "--workers", 0, *arguments)
    assert status == 2 and "Traceback" not in err, err
    return err


@pytest.mark.parametrize(
    ("tail", "expected"),
    [
        ("orientation:\n  rho: 4\n", 'job.yaml:6: orientation.rho: 4 has no unit. Write "4 vox" or "4 um".'),
        (
            "orientation:\n  sgima: 1 vox\n",
            'job.yaml:6: orientation.sgima: no such key. Did you mean "sigma"?',
        ),
        ("trackng: {}\n", 'job.yaml:5: trackng: no such key. Did you mean "tracking"?'),
        (
            "orientation: {method: nisl}\n",
            'job.yaml:5: orientation.method: there is no method "nisl". Did you',
        ),
        ("orientation: {rho: 4 parsecs}\n", '"parsecs" is not a unit of length'),
        ("orientation: {rho: -4 vox}\n", "must be more than zero"),
        ("orientation: {rho: 4 mm}\n", "job.yaml:5: orientation.rho: is 3,333 voxels"),
        ("fod:\n  lmax: 8\n", "job.yaml:5: fod.cell: is missing"),
        ("fod: {cell: 9 um, lmax: 7}\n", "fod.lmax: 7 is odd"),
        (
            "exports:\n- tck\n- nifty\n",
            "job.yaml:7: exports.1: 'nifty' is not a choice here. Did you mean \"nifti\"?",
        ),
        (
            "tracking:\n  seeds: {count: 5, spacing: 2 vox}\n",
            "job.yaml:6: tracking.seeds.count: cannot go with",
        ),
        ("tracking: {max_angle: 200}\n", "tracking.max_angle: 200 is too large"),
        ("tracking: {min_length: 9 um, max_length: 5 um}\n", "tracking.min_length: is more than max_length"),
        ("execution: {memory_per_worker: 2}\n", "is not an amount of memory"),
        (
            "execution: {memory_per_worker: 50 MiB}\n",
            "job.yaml:5: execution.memory_per_worker: 50 MiB is too little",
        ),
        ("output: again\n", "job.yaml:5: output: is also at job.yaml:4"),
        ("fod: [\n", "is not valid YAML"),
    ],
)
def test_a_bad_job_gives_the_line_the_key_and_the_remedy(folder, tail, expected):
    assert expected in refusal(folder, HEAD + tail)
    assert not (folder / "out").exists()


def test_a_bad_override_is_blamed_on_the_flag(folder):
    assert "--set: orientation.rho: 4 has no unit" in refusal(folder, HEAD, "--set", "orientation.rho=4")
    assert "KEY=VALUE" in refusal(folder, HEAD, "--set", "orientation.rho")


def test_a_missing_job_or_scan_is_named(folder):
    assert cli("run", "nowhere.yaml").status == 2
    assert "gone.tif: there is no such file" in refusal(folder, HEAD.replace("scan.tif", "gone.tif"))


def test_a_truncated_scan_is_named(folder):
    (folder / "scan.tif").write_bytes((folder / "scan.tif").read_bytes()[:2000])
    assert "scan.tif" in refusal(folder, HEAD)


def test_a_voxel_size_is_never_guessed(folder):
    assert "input.voxel_size: is missing" in refusal(folder, HEAD.replace("  voxel_size: 1.2 um\n", ""))
    assert "has no unit" in refusal(folder, HEAD.replace("1.2 um", "1.2"))


@pytest.mark.parametrize("output", ["scan.tif", "scan.tif/out", "/proc/fbdist", "."])
def test_an_output_that_cannot_be_used_is_named(folder, output):
    assert "output" in refusal(folder, HEAD, "--output", output)


@pytest.mark.parametrize("text", ["1.2 um", "1.2µm", "1.2 μm", "1200 nm", "1.2e-3 mm", "1.2 microns"])
def test_a_length_may_be_spelt_in_the_usual_ways(text):
    assert parse_length(text).um() == 1.2


def test_paths_are_relative_to_the_job_and_overrides_act_as_if_written_there(tmp_path):
    job = load_job(write_job(tmp_path, "a/scan.tif"), {"fod.cell": "30 um", "mask.path": "m.tif"}).job
    assert (job.input.path.url, job.mask.path.url) == (str(tmp_path / "a/scan.tif"), str(tmp_path / "m.tif"))
    assert job.fod.cell.um() == 30
