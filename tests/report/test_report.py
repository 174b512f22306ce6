import base64
import csv
import io
import re
import tracemalloc
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image
from support import run_job, write_job
from support.browser import browser
from support.report import ROD_JOB, ROD_RADIUS, ROD_Y, ROD_Z, SHAPE, is_red, rod

import fbdist
from fbdist.figures.pyramid import Pyramid
from fbdist.figures.sheet import MARGIN
from fbdist.files.location import Location
from fbdist.geometry.grid import Grid
from fbdist.report import pictures
from fbdist.report.contents import ResultContents
from fbdist.report.page import write_index
from fbdist.storage.layer import Encoding

SCRIPT, FORMULA = "<script>alert(1)<script>", "=cmd|' C calc'!A0"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data + " "

    def values(self, key):
        return [attributes[key] for _, attributes in self.tags if key in attributes]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    assert run_job(folder, rod(), **ROD_JOB).summary["warnings"] == []
    return folder / "out"


def figure(out, name):
    return np.asarray(Image.open(out / f"figures/report/{name}.png").convert("RGB"))


def test_the_page_holds_every_figure_that_is_saved_and_refers_to_nothing_else(out):
    page, files = Page(out / "report.html"), list(out.glob("figures/**/*.png"))
    names = {"scan", "directions", "fa", "mask", "fod", "streamlines", "streamlines_on_scan"}
    assert names <= {file.stem for file in files}
    embedded = {base64.b64decode(src.removeprefix("data:image/png;base64,")) for src in page.values("src")}
    assert embedded == {file.read_bytes() for file in files}
    assert all(href.startswith(("#", "data:")) for href in page.values("href"))


def test_the_text_gives_the_settings_the_endings_the_times_and_the_papers(out):
    text, counts = (
        Page(out / "report.html").text,
        fbdist.open_result(out).summary["stages"]["tracking"]["counts"],
    )
    for words in ("σ = 2 µm, ρ = 4 µm", "intensity at least 60", "cells of 16 µm", "Time per stage", "eLife"):
        assert words in text
    assert "Schurr" not in text
    assert re.search(rf"left volume\s+{next(n for key, n in counts.items() if 'left' in key)}\s", text)


def test_the_rod_is_red_and_where_it_lies_by_the_scale_bar(out):
    image = figure(out, "directions")
    bar = (image[-31, MARGIN:] == 255).all(-1)
    panels = image[56:-62]
    width = np.argmin(panels[:50, MARGIN:].any((0, 2)))
    per_voxel = width / SHAPE[2]
    assert bar.argmin() / per_voxel * 2 == pytest.approx(50, rel=0.02)
    for left, centre in ((MARGIN, ROD_Y), (2 * MARGIN + width, ROD_Z)):
        rows = np.flatnonzero(is_red(panels[:, left + width // 2])) / per_voxel - 0.5
        assert rows.mean() == pytest.approx(centre, abs=0.5)
        assert np.ptp(rows) == pytest.approx(2 * ROD_RADIUS + 1, abs=2)


@pytest.mark.parametrize("name", ["fod", "streamlines_on_scan"])
def test_glyphs_and_streamlines_run_along_the_rod(out, name):
    red = is_red(figure(out, name)[56:-62, :300])
    along, across = (red[:, 3:] & red[:, :-3]).sum(), (red[3:] & red[:-3]).sum()
    assert along > 200 and along > 1.5 * across


def test_a_run_that_changes_nothing_keeps_the_report_and_any_other_renews_it(tmp_path):
    run_job(tmp_path, rod(), **ROD_JOB)
    report = tmp_path / "out/report.html"
    written = report.stat().st_mtime_ns
    fbdist.run(tmp_path / "out.yaml", workers=0)
    assert report.stat().st_mtime_ns == written
    fbdist.run(tmp_path / "out.yaml", workers=0, overrides={"mask.min_intensity": 255, "tracking": None})
    assert "No voxel is left" in Page(report).text
    assert not (tmp_path / "out/figures/report/streamlines.png").exists()


def test_a_figure_that_fails_is_a_warning_and_the_rest_is_drawn(tmp_path, monkeypatch, caplog):
    monkeypatch.delenv("FBDIST_DEBUG", raising=False)
    monkeypatch.setattr(pictures, "glyph_figure", lambda *_: 1 / 0)
    assert run_job(tmp_path, rod(), **ROD_JOB).summary["status"] == "done"
    assert "The report leaves out fod" in caplog.text
    assert "The report leaves out fod" in Page(tmp_path / "out/report.html").text
    assert (tmp_path / "out/figures/report/directions.png").exists()


def test_names_stay_text_in_the_report_and_the_tables(tmp_path):
    everything = str(tmp_path / f"{SCRIPT}-scan.zarr")
    job = write_job(
        tmp_path, rod(), name=SCRIPT, regions={SCRIPT: everything, FORMULA: everything}, **ROD_JOB
    )
    fbdist.run(job, workers=0)
    page = Page(tmp_path / SCRIPT / "report.html")
    assert SCRIPT in page.text and FORMULA in page.text
    assert "script" not in {tag for tag, _ in page.tags}
    tables = (tmp_path / SCRIPT).glob("tables/*.csv")
    cells = {cell for table in tables for row in csv.reader(io.StringIO(table.read_text())) for cell in row}
    assert {SCRIPT, f"'{FORMULA}"} <= cells and not any(cell.startswith("=") for cell in cells)


def test_the_index_links_finished_scans_and_keeps_their_names_text(tmp_path):
    scans = [
        {"name": SCRIPT, "status": "done", "message": "", "folder": 'javascript:a "b"#1'},
        {"name": FORMULA, "status": "failed", "message": "<img src=x>", "folder": "other"},
    ]
    write_index(Location.parse(tmp_path), scans)
    page = Page(tmp_path / "index.html")
    assert all(words in page.text for words in (SCRIPT, FORMULA, "<img src=x>", "1 of 2"))
    assert {"script", "img"}.isdisjoint(tag for tag, _ in page.tags)
    assert page.values("href")[1:] == ["./javascript%3Aa%20%22b%22%231/report.html"]


class Endless:
    """A level that holds ones, and counts the voxels of the chunks that reads cut."""

    location = Location("/endless")

    def __init__(self, side, voxel_um, channels):
        self.grid, self.lead, self.touched = Grid((side,) * 3, (voxel_um,) * 3), channels, 0

    def read(self, box):
        self.touched += box.coarsened((64,) * 3).size * 64**3
        return np.ones(self.lead + box.shape, np.uint8)


@pytest.mark.parametrize("levels", [1, 10])
def test_a_whole_brain_is_drawn_from_a_few_chunks_in_little_memory(levels):
    def pyramid(name, encoding, *channels):
        return Pyramid(name, [Endless(2**16 >> n, 2.0**n, channels) for n in range(levels)], encoding)

    scan = pyramid("scan", Encoding("uint8"))
    images = [
        pyramid("directions", Encoding("int16", 1, 3, "axis"), 3),
        pyramid("mask", Encoding("uint8", kind="label")),
    ]
    contents = ResultContents(scan, {image.name: image for image in images}, {}, [], [], [])
    tracemalloc.start()
    drawn = [f for *_, draw in pictures.Pictures(contents, scan.grid, False).drawings() for f in draw()]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(drawn) == 3 and peak < 40 * 2**20
    assert sum(level.touched * i.encoding.voxel_bytes for i in [scan, *images] for level in i.levels) < 2**29


def test_chromium_shows_the_report_with_no_error_and_no_request(out):
    with browser() as page:
        page.open((out / "report.html").as_uri())
        widths = page.value("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) >= 7 and min(widths) > 500
        assert is_red(page.screenshot()).sum() > 1000
        assert page.errors == []
        assert [url for url in page.requests if not url.startswith("data:")] == [
            (out / "report.html").as_uri()
        ]
