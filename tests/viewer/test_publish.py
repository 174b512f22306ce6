import json

import numpy as np
import pytest
from support import cli, run_job
from support.browser import browser
from support.report import ROD_JOB, is_red, rod
from support.s3 import download
from support.viewer import opened, serving_files, shown

from fbdist.job.load import load_job
from fbdist.viewer.privacy import without_places


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("publish") / "Dr Private's scans"
    folder.mkdir()
    run_job(folder, rod(), **ROD_JOB)
    return folder / "out"


def files(site):
    return {str(path.relative_to(site)): path.read_bytes() for path in site.rglob("*") if path.is_file()}


def test_a_published_result_opens_from_a_static_server_and_names_no_folder(out, tmp_path):
    assert cli("publish", out, tmp_path / "lab/site").status == 0
    written = files(tmp_path / "lab/site")
    assert not [name for name, data in written.items() if b"Private" in data or b"pytest-" in data]
    assert b"out-scan.zarr" in written["report.html"]
    with serving_files(tmp_path) as server, browser(webgl=True) as page:
        page.open(f"http://127.0.0.1:{server.server_port}/lab/site/")
        opened(page, page.value("document.links[0].href"))
        page.value("viewer.layout.restoreState('xy'); viewer.showScaleBar.value = false")
        bundle, streamlines = shown(page, "scan").min(-1) > 70, is_red(shown(page, "streamlines"))
        assert streamlines.sum() > 500 and bundle[streamlines].mean() > 0.97
        assert page.errors == []


def test_a_bucket_gets_the_same_files(out, tmp_path, bucket, s3_endpoint):
    assert cli("publish", out, tmp_path / "site").status == cli("publish", out, f"{bucket}/site").status == 0
    assert download(f"{bucket}/site", s3_endpoint) == files(tmp_path / "site")


def test_a_small_size_drops_fine_levels_and_only_our_files_are_replaced(out, tmp_path):
    site, data = tmp_path / "site", tmp_path / "site/v/viewer/data"
    cli("publish", out, site)
    (site / "v/viewer/data/notes.txt").write_text("mine")
    outcome = cli("publish", out, site, "--size", "720 KiB")
    assert "scan at 4 µm" in outcome.err and sum(map(len, files(data).values())) < 730 * 1024
    assert json.loads((data / "scan/info").read_text())["scales"][0]["resolution"] == [4000] * 3
    assert (data / "scan/0/0-36_0-28_0-20").read_bytes() == np.asarray(rod()[1::2, 1::2, 1::2]).tobytes()
    assert not (data / "scan/0/0-64_0-56_0-40").exists() and (data / "notes.txt").read_text() == "mine"
    assert "Give at least" in cli("publish", out, site, "--size", "1 KiB").err
    assert "is left alone" in cli("publish", out, tmp_path).err
    assert "overlaps the result" in cli("publish", out, out / "site").err


def test_paths_and_addresses_lose_their_folders_but_units_and_papers_do_not(out):
    text = "<body><p>/home/ann/x.tif: bad (s3://lab-7/raw/y.zarr), 3 mm²/s, a / b, https://doi.org/10.1/a</p>"
    cleaned = without_places(text, load_job(str(out / "job.yaml")).job)
    assert cleaned == "<body><p>x.tif: bad (y.zarr), 3 mm²/s, a / b, https://doi.org/10.1/a</p>"
