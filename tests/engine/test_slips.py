"""An operator's slips cost no data, and nothing is trusted that should not be."""

import io
import json
import os
import shutil
import sys
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import tifffile
import yaml
import zarr
from support import assert_same, cli, computed, texture, write_job
from support.run import files_of
from support.run import quick_run as run

import fbdist
from fbdist.engine.runner import run_plan
from fbdist.files.identity import By
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.runtime.inline import InlinePool
from fbdist.runtime.progress import Progress
from fbdist.stages.orientation.stage import Orient

SCAN = texture((8, 16, 72)).astype(np.uint8)
JOB = {
    "orientation": {"sigma": "1 vox", "rho": "2 vox"},
    "fod": {"cell": "8 vox", "lmax": 2},
    "tracking": {"seeds": {"count": 50}, "max_length": "10 vox"},
    "exports": ["tck"],
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slips")
    tifffile.imwrite(folder / "scan.tif", SCAN)
    tifffile.imwrite(folder / "atlas.tif", (1 + np.indices(SCAN.shape)[2] // 40).astype(np.uint8))
    fbdist.run(write_job(folder, "scan.tif", mask={"path": "atlas.tif", "label": 1}, **JOB), workers=0)
    return folder


@pytest.fixture
def job(finished, tmp_path):
    """In a plain copy, whose files all have new times."""
    return shutil.copytree(finished, tmp_path / "lab", copy_function=shutil.copy) / "out.yaml"


def refused(job, *settings):
    before = files_of(job.parent)
    for command in (["run", job, "--workers", 0], ["plan", job]):
        status, _, err = cli(*command, *(word for setting in settings for word in ("--set", setting)))
        assert files_of(job.parent) == before
        if command[0] == "run":
            assert status == 2, err
            told = err
    return told


@pytest.mark.parametrize("link", ["folder", "input", "output", "level"])
def test_an_input_in_the_result_is_refused_by_whatever_link(job, link):
    lab = job.parent
    target, settings = {
        "folder": (".", ["input.path=link/out/volume.ome.zarr"]),
        "input": ("out/volume.ome.zarr", ["input.path=link"]),
        "output": ("out", ["input.path=out/volume.ome.zarr", "output=link"]),
        "level": ("../out/volume.ome.zarr/0", ["input.path=link"]),
    }[link]
    if link == "level":
        shutil.copytree(lab / "out/volume.ome.zarr", lab / "link", ignore=lambda *_: ["0"])
    (lab / ("link/0" if link == "level" else "link")).symlink_to(target)
    assert "holds the input" in refused(job, *settings)


def test_seeds_that_a_run_would_overwrite_are_refused(job):
    (job.parent / "out/work/seeds.txt").write_text("1 2 3\n")
    assert "would overwrite the input" in refused(job, "tracking.seeds={points: out/work/seeds.txt}")


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("mask.label=77", "has no label 77"),
        ("mask.path=other.tif", "has no label 1"),
        ("regions={r: {min_intensity: 300}}", "is empty"),
        ("regions={whole scan: {path: atlas.tif}}", "whole scan"),
        ("analysis={connectivity: halves.tif}", "whole numbers"),
        ("input.path=cut.tif", "cut.tif"),
    ],
)
def test_a_refused_job_changes_nothing(job, setting, words):
    tifffile.imwrite(job.parent / "other.tif", np.full(SCAN.shape, 5, np.uint8))
    tifffile.imwrite(job.parent / "halves.tif", np.full(SCAN.shape, 0.5, np.float32))
    tifffile.imwrite(cut := job.parent / "cut.tif", SCAN, compression="zlib")
    with tifffile.TiffFile(cut) as tiff, cut.open("r+b") as file:
        file.seek(tiff.pages[5].dataoffsets[0] + 20)
        file.write(bytes(100))
    assert words in refused(job, setting, "orientation.rho=3 vox")


@pytest.mark.parametrize("is_released", [False, True])
def test_a_copy_of_a_result_runs_in_the_copy(job, is_released):
    run(job)
    stored = job.parent / "out/job.yaml"
    if is_released:
        stored.write_text(yaml.safe_dump(yaml.safe_load(stored.read_text()) | {"output": str(stored.parent)}))
    before, copy = files_of(stored.parent), shutil.copytree(stored.parent, job.parent / "copy")
    assert computed(run(copy / "job.yaml", fod__lmax=4)) == {"fod"}
    assert files_of(stored.parent) == before and fbdist.open_result(copy).fod.shape[-1] == 15


def test_an_input_is_known_by_its_content_and_not_by_its_times(job):
    scan = job.parent / "scan.tif"
    assert not computed(run(job, input__path=str(shutil.copy(scan, job.parent / "renamed.tif"))))
    status, other = scan.stat(), SCAN.copy()
    other[4, 8, 20] += 50
    tifffile.imwrite(scan, other)
    os.utime(scan, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert scan.stat().st_size == status.st_size and "orientation" in computed(run(job))


@pytest.mark.parametrize(("label", "redone"), [(1, False), (2, True)])
def test_a_released_result_under_a_mask_file_is_adopted_only_for_that_mask(job, label, redone):
    """The release knew inputs by their times, and left the mask out of the fingerprint of `levels`."""
    old = job.parent / "old"
    run_plan(replace(make_plan(load_job(job, output=old)), inputs_by=By.TIMES), InlinePool(), Progress())
    for path in old.glob("record/*.json"):
        kept = {
            k: v for k, v in json.loads(path.read_text()).items() if k not in ("recipe", "basis", "terms")
        }
        path.write_text(json.dumps(kept))
    again = computed(run(job, old, mask__label=label))
    assert ("levels" in again, "tracking" in again, "ingest" in again) == (redone, redone, False)
    os.utime(job.parent / "scan.tif", (1, 1))
    assert not computed(run(job, old, mask__label=label))


def test_a_users_files_in_a_result_outlast_every_rerun(job):
    ours = files_of(out := job.parent / "out")
    zarr.create_array(str(out / "fa.ome.zarr/labels/mine/0"), data=SCAN)
    zarr.create_array(str(out / "streamlines.zarr/weights"), data=SCAN)
    for name in ("fa.ome.zarr/0/notes.txt", "exports/streamlines.trx", "figures/report/mine.png", "work/x"):
        (out / name).write_text(name)
    theirs = dict(files_of(out).items() - ours.items())
    for changes in ({"orientation.rho": "3 vox"}, {"fod.only": True, "tracking": None, "exports": []}):
        fbdist.run(job, workers=0, overrides=changes | {"orientation.sigma": f"{len(changes)} vox"})
        assert theirs.items() <= files_of(out).items() and len(theirs) >= 8
        assert cli("verify", out, "--workers", 0).status == 0
    assert not (out / "fa.ome.zarr/0/c").exists() and not (out / "directions.ome.zarr").exists()
    assert "streamlines.trx: is not as fbdist wrote it" in refused(job, "exports=[trx]")


def test_an_export_that_the_user_has_replaced_is_neither_overwritten_nor_deleted(job):
    (export := job.parent / "out/exports/streamlines.tck").write_text("filtered by hand")
    assert "is not as fbdist wrote it" in refused(job, "tracking.max_angle=10")
    run(job, tracking__max_angle=10, exports=[])
    assert export.read_text() == "filtered by hand"


def test_an_interrupted_rerun_leaves_no_report_and_keeps_what_it_had_not_reached(job):
    with mock.patch.object(Orient, "process_block", side_effect=KeyboardInterrupt):
        assert cli("run", job, "--workers", 0, "--set", "orientation.rho=3 vox").status == 130
    assert not (job.parent / "out/report.html").exists() and not any(job.parent.glob("out/figures/report/*"))
    with pytest.raises(fbdist.InputError, match="did not end"):
        _ = fbdist.open_result(job.parent / "out").streamlines
    assert not computed(run(job)) & {"seeds", "tracking", "export_tck"}


def test_the_report_shows_only_the_work_of_its_job(job):
    assert "exports/streamlines.tck" in (job.parent / "out/report.html").read_text()
    fbdist.run(job, workers=0, overrides={"tracking": None, "exports": []})
    assert "streamlines.tck" not in (job.parent / "out/report.html").read_text()
    assert (job.parent / "out/exports/streamlines.tck").exists()


def test_plan_and_run_say_what_is_reused_redone_and_deleted_and_why(job):
    run(job)
    settings = ["--set", "tracking.max_angle=10", "--set", "exports=[trk]"]
    steps = json.loads(cli("plan", job, "--json", *settings).out)["reuse"]["steps"]
    actions = {step["stage"]: step["action"] for step in steps}
    told = {"orientation": "reuse", "tracking": "redo", "export_trk": "compute", "export_tck": "delete"}
    assert told.items() <= actions.items()
    for text in (cli("plan", job, *settings).out, cli("run", job, "--workers", 0, *settings).err):
        assert "tracking.max_angle from" in text and "Redo tracking: its settings have changed" in text
    done = computed(fbdist.open_result(job.parent / "out"))
    assert done == {name for name, action in actions.items() if action in ("redo", "compute")}


@pytest.mark.parametrize(
    ("terminal", "seconds", "answer", "flags", "goes_on"),
    [
        (True, 700, "n", [], False),
        (True, 700, "y", [], True),
        (True, 700, "n", ["--yes"], True),
        (True, 500, "n", [], True),
        (False, 700, "n", [], True),
    ],
)
def test_a_terminal_is_asked_before_ten_minutes_are_discarded(job, terminal, seconds, answer, flags, goes_on):
    record = job.parent / "out/record/fod.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"seconds": seconds}))
    before = files_of(job.parent)
    with (
        mock.patch("fbdist.cli.run._is_watched", lambda: terminal),
        mock.patch("fbdist.api.running.write_report", None),
        mock.patch.object(sys, "stdin", io.StringIO(answer + "\n")),
    ):
        status = cli("run", job, "--workers", 0, "--set", "fod.lmax=4", *flags).status
    assert (status == 0, files_of(job.parent) != before) == (goes_on, goes_on)


def test_another_job_shares_the_directions_of_a_result(job):
    lab, changes = job.parent, {"tracking__max_angle": 10}
    before, shared = files_of(lab / "out"), run(job, lab / "shared", start_from="out", **changes)
    assert computed(shared) == {"tracking", "export_tck"} and files_of(lab / "out") == before
    shard = "directions.ome.zarr/0/c/0/0/0/0"
    assert (lab / "shared" / shard).samefile(lab / "out" / shard)
    assert "rho from 2 vox to 3 vox" in refused(
        job, "start_from=out", "output=third", "orientation.rho=3 vox"
    )
    shutil.rmtree(lab / "out")
    assert cli("verify", lab / "shared", "--workers", 0).status == 0
    assert_same(run(job, lab / "shared", start_from="out", **changes), run(job, lab / "fresh", **changes))
