import json
import os
import time

import pytest
import tifffile
import yaml
from support import cli, save_zarr
from support.run import files_of, small_scan
from support.s3 import download, upload

import fbdist
from fbdist.files.location import Location
from fbdist.job.document import Document
from fbdist.runtime.pools import LazyPool
from fbdist.storage.folder import ResultFolder
from fbdist.sweep.inbox import arrivals
from fbdist.sweep.template import job_for

TEMPLATE = {"input": {"voxel_size": "1 um"}, "orientation": {"rho": "1 vox"}, "pyramids": False}


def scan(seed=0):
    return small_scan(seed, (12, 16, 16))


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "template.yaml").write_text(yaml.safe_dump(TEMPLATE))
    (tmp_path / "inbox").mkdir()
    tifffile.imwrite(tmp_path / "inbox/a.1.tif", scan())
    save_zarr(tmp_path / "inbox/b.ome.zarr", scan(1))
    (tmp_path / "inbox/notes.txt").write_text("not a scan")
    return tmp_path / "inbox"


def sweep(inbox, *more, root=None):
    root = root or inbox.parent / "root"
    outcome = cli(
        "sweep", inbox, "--job", inbox.parent / "template.yaml", "--output", root, "--workers", 0, *more
    )
    scans = json.loads((root / "sweep.json").read_text())["scans"]
    return outcome, {scan["name"]: scan["status"] for scan in scans}


def test_a_second_sweep_computes_nothing_and_starts_no_ray(inbox, monkeypatch):
    outcome, statuses = sweep(inbox)
    assert outcome.status == 0 and statuses == {"a.1": "processed", "b": "processed"}
    before = files_of(inbox.parent / "root/b")
    monkeypatch.setattr(LazyPool, "run", lambda *_: pytest.fail("a pool was started"))
    outcome, statuses = sweep(inbox, "--workers", 2)
    assert outcome.status == 0 and statuses == {"a.1": "unchanged", "b": "unchanged"}
    assert files_of(inbox.parent / "root/b") == before


def test_a_new_and_a_changed_scan_are_processed_and_a_broken_one_is_named(inbox):
    sweep(inbox)
    (inbox / "0 broken.tif").write_bytes(b"II*\0 and no more")
    tifffile.imwrite(inbox / "a.1.tif", scan(2))
    tifffile.imwrite(inbox / "new.tif", scan(2))
    outcome, statuses = sweep(inbox)
    assert statuses == {"0 broken": "failed", "a.1": "processed", "b": "unchanged", "new": "processed"}
    assert outcome.status == 1 and "0 broken.tif" in outcome.out and "Failed: 0 broken" in outcome.err
    root = inbox.parent / "root"
    changed, new = (fbdist.open_result(root / name).directions[...] for name in ("a.1", "new"))
    assert (changed == new).all()
    index = (root / "index.html").read_text()
    assert "0 broken.tif" in index and "b/report.html" in index


def test_a_scan_that_is_still_arriving_waits(inbox):
    for path in inbox.rglob("*"):
        os.utime(path, (time.time() - 999,) * 2)
    os.utime(inbox / "b.ome.zarr/c/0/0/0")
    outcome, statuses = sweep(inbox, "--settle", 600)
    assert outcome.status == 0 and statuses == {"a.1": "processed", "b": "settling"}


def test_a_scan_that_changes_while_the_sweep_is_under_way_is_left_to_settle(inbox):
    os.utime(inbox / "a.1.tif", (time.time() - 999,) * 2)
    arrival = arrivals(Location(str(inbox)), [])[0]
    os.utime(inbox / "a.1.tif")
    assert time.time() - arrival.last_modified() < 600


def test_a_side_file_changes_its_own_scan_only(inbox):
    sweep(inbox)
    (inbox / ".masks").mkdir()
    tifffile.imwrite(inbox / ".masks/b.tif", scan())
    (inbox / "b.yaml").write_text("orientation: {sigma: 2 vox}\nmask.path: .masks/b.tif\n")
    assert sweep(inbox)[1] == {"a.1": "unchanged", "b": "processed"}
    job = yaml.safe_load((inbox.parent / "root/b/job.yaml").read_text())
    assert (job["orientation"]["sigma"], job["orientation"]["rho"]) == ("2 vox", "1 vox")
    (inbox / "b.yaml").write_text("orientation:\n  sigma: 2\n")
    outcome, statuses = sweep(inbox)
    assert statuses["b"] == "failed" and "b.yaml:2" in outcome.out


def test_every_path_of_a_side_file_starts_at_the_inbox_and_the_templates_at_the_template(inbox):
    (inbox / "b.yaml").write_text(
        "mask: m.tif\norientation: {method: structure_tensor, ignore: cells.tif}\nexports: [tck]\n"
        "tracking: {algorithm: memory, include: [a.tif, {union: [b.tif]}], seeds: {points: s.csv}}\n"
        "input: {stitching: {flat_field: flat.tif}}"
    )
    template = Document("template", {"input": {"tiles": "{scan}/t.txt"}, "regions": {"own": "r.tif"}})
    arrival = next(each for each in arrivals(Location.parse(inbox), []) if each.name == "b")
    text = job_for(template, Location.parse(inbox.parent), arrival, Location.parse("/out")).job.to_yaml()
    for name in ("m.tif", "cells.tif", "a.tif", "b.tif", "s.csv", "flat.tif", "b.ome.zarr/t.txt"):
        assert f"{inbox}/{name}" in text
    assert f"{inbox.parent}/r.tif" in text


def test_a_template_can_name_files_inside_each_scan(inbox):
    (inbox / "c").mkdir()
    tifffile.imwrite(inbox / "c/raw.tif", scan())
    tifffile.imwrite(inbox / "c/other.tif", scan()[:, :4])
    assert sweep(inbox, "--set", 'input.path="{scan}/raw.tif"')[1]["c"] == "processed"


def test_two_scans_never_share_a_result(inbox):
    tifffile.imwrite(inbox / "B.tif", scan())
    assert sweep(inbox)[1] == {"B": "failed", "a.1": "processed", "b": "failed"}


def test_a_scan_that_another_sweep_is_processing_is_left_to_it(inbox):
    root = inbox / "results"  # inside the inbox, and no scan
    with ResultFolder(Location(str(root / "b"))).claim().held():
        outcome, statuses = sweep(inbox, root=root)
    assert outcome.status == 0 and statuses == {"a.1": "processed", "b": "busy"}


def test_a_bucket_is_swept_like_a_folder(inbox, bucket, s3_endpoint):
    upload(inbox, f"{bucket}/inbox", s3_endpoint)
    template = upload(inbox.parent / "template.yaml", f"{bucket}/template.yaml", s3_endpoint)
    command = ["sweep", f"{bucket}/inbox/", "--job", template, "--output", f"{bucket}/root", "--workers", 0]
    assert "2 settling" in cli(*command, "--settle", 600).out
    assert "2 processed" in cli(*command).out
    assert "2 unchanged" in cli(*command).out
    assert json.loads(download(f"{bucket}/root", s3_endpoint)["sweep.json"])["ok"]


def test_a_missing_inbox_is_refused(inbox):
    outcome = cli(
        "sweep", inbox / "typo", "--job", inbox.parent / "template.yaml", "--output", inbox.parent / "r"
    )
    assert outcome.status == 2 and "typo" in outcome.err


def test_the_page_keeps_warnings_and_scans_that_left_and_tells_of_a_sweep_that_failed(inbox):
    page, run = inbox.parent / "root/index.html", inbox.parent / "root/b/run.json"
    sweep(inbox)
    run.write_text(json.dumps(json.loads(run.read_text()) | {"warnings": ["The mask is odd."]}))
    (inbox / "a.1.tif").unlink()
    for _ in range(2):
        assert sweep(inbox)[1] == {"b": "unchanged"}
        assert "The mask is odd." in page.read_text() and "./a.1/report.html" in page.read_text()
    assert time.strftime("· %Y-", time.gmtime()) in page.read_text()
    inbox.rename(inbox.parent / "unmounted")
    assert sweep(inbox)[0].status == 2 and "This sweep failed" in page.read_text()
    assert not json.loads((page.parent / "sweep.json").read_text())["ok"]
    (inbox.parent / "unmounted").rename(inbox)
    assert sweep(inbox)[0].status == 0 and "This sweep failed" not in page.read_text()
