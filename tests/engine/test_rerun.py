"""Running again does only what is missing, and outdated data never passes for current."""

import json

import pytest
from support import assert_same, cli, computed, run_job, save_zarr, texture, write_job

import fbdist
from fbdist.stages.orientation.stage import Orient

SCAN = texture((24, 24, 36))
JOB = {"fod": {"cell": "6 vox"}, "tracking": {}, "exports": ["tck"], "execution": {"block": 12}}


@pytest.fixture
def job(tmp_path):
    path = write_job(tmp_path, SCAN, **JOB)
    fbdist.run(path, workers=0)
    return path


@pytest.mark.parametrize(
    ("change", "redone"),
    [
        ({}, set()),
        ({"execution.block": 18, "orientation.rho": "0.004 mm"}, set()),
        ({"tracking.max_angle": 20}, {"tracking", "export_tck"}),
        ({"fod.lmax": 4}, {"fod"}),
        ({"exports": ["tck", "trk"]}, {"export_trk"}),
        ({"mask.min_fa": 0.2}, {"orientation", "fod", "seeds", "tracking", "export_tck"}),
    ],
)
def test_a_change_redoes_only_what_follows_from_it(job, change, redone):
    result = fbdist.run(job, workers=0, overrides=change)
    assert computed(result) == redone
    assert_same(result, fbdist.run(job, workers=0, overrides=change, output=job.parent / "fresh"))


def test_the_stored_job_runs_as_it_is(job):
    assert not computed(fbdist.run(job.parent / "out/job.yaml", workers=0))


def test_a_deleted_output_is_made_again(job):
    export = job.parent / "out/exports/streamlines.tck"
    before = export.read_bytes()
    export.unlink()
    assert computed(fbdist.run(job, workers=0)) == {"export_tck"}
    assert export.read_bytes() == before


def test_a_changed_scan_is_noticed(job):
    save_zarr(job.parent / "out-scan.zarr", SCAN[::-1])
    assert_same(fbdist.run(job, workers=0), run_job(job.parent, SCAN[::-1], name="fresh", **JOB))


def test_work_that_the_job_drops_stays_until_it_is_outdated(job):
    dropped = {"tracking": None, "exports": None}
    assert len(fbdist.run(job, workers=0, overrides=dropped).streamlines) > 0
    result = fbdist.run(job, workers=0, overrides=dropped | {"orientation.rho": "3 vox"})
    with pytest.raises(fbdist.InputError, match="has no streamlines"):
        _ = result.streamlines
    assert not (job.parent / "out/exports/streamlines.tck").exists()


def test_an_interrupted_run_shows_nothing_outdated_and_resumes(job, monkeypatch):
    change, process, calls = {"orientation.rho": "3 vox"}, Orient.process_block, []

    def five_then_stop(self, box):
        calls.append(box)
        if len(calls) > 5:
            raise KeyboardInterrupt
        return process(self, box)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Orient, "process_block", five_then_stop)
        fbdist.run(job, workers=0, overrides=change)
    for name in ("directions", "fod", "streamlines"):
        with pytest.raises(fbdist.InputError, match="did not end"):
            getattr(fbdist.open_result(job.parent / "out"), name)

    result = fbdist.run(job, workers=0, overrides=change)
    stage = result.summary["stages"]["orientation"]
    assert (stage["reused"], stage["computed"]) == (5, 7)
    assert_same(result, fbdist.run(job, workers=0, overrides=change, output=job.parent / "fresh"))


@pytest.mark.parametrize("name", ["thesis.tex", "run.json", "job.yaml"])
def test_a_folder_that_holds_something_else_is_left_alone(tmp_path, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("{}")
    status, _, err = cli("run", write_job(tmp_path, SCAN), "--workers", 0)
    assert status == 2 and "not an fbdist result" in err
    assert {path.name: path.read_text() for path in (tmp_path / "out").iterdir()} == {name: "{}"}


def test_a_result_of_a_later_format_is_refused(job):
    summary = job.parent / "out/run.json"
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"format_version": 99}))
    for attempt in (lambda: fbdist.open_result(summary.parent), lambda: fbdist.run(job, workers=0)):
        with pytest.raises(fbdist.InputError, match="Upgrade fbdist"):
            attempt()
