"""The two promises: every released name still works, and what a release stored still opens.

Each folder here was written by `scripts/pin-release`, with the release that it is named after.
"""

import json
import runpy
import tarfile
from pathlib import Path

import nibabel
import numpy as np
import pytest
import zarr
from llvmlite import binding
from support import cli, computed

import fbdist
from fbdist.files.location import Location
from fbdist.job.load import load_job
from fbdist.pipeline import make_plan
from fbdist.scenes.sources import Sources
from fbdist.storage.folder import ResultFolder
from fbdist.viewer.scene import Scene

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/surface.json"))
FINISHED = ("tensor", "nissl", "psoct", "dmri")
#: Stages whose results were wrong in a release, by the start of their names. Only they are done again.
CORRECTED = (
    "bundle_statistics",
    "comparison_summary",
    "pyramid_orientation",
    "streamlines_measures",
    "centroids_measures",
)
#: And those that are made from them.
CORRECTED += (
    "export_csv",
    "export_trx",
    "export_centroids_csv",
    "export_centroids_trx",
    "bundle_",
    "comparison",
    "dmri_overlay",
    "export_comparison",
)
#: And the arrays that therefore differ, by the start of their paths.
CHANGED = ("fa.ome.zarr/1", "confidence.ome.zarr/1")
#: Results whose directions were corrected, so that all that follows them is done again. Nissl gave biased
#: directions at the image's edge; PS-OCT a false rim, and an uncertainty that ignored a pixel's neighbours.
REORIENTED = ("nissl", "psoct")
#: Their stages before the directions, which are kept.
UNTOUCHED = {
    "ingest",
    "levels",
    "nissl_overview",
    "nissl_cells",
    "psoct_view_0",
    "psoct_view_1",
    "psoct_noise",
}


@pytest.fixture(params=RELEASES)
def pinned(request, tmp_path):
    with tarfile.open(HERE / request.param / "results.tar.xz") as archive:
        archive.extractall(tmp_path / "pinned", filter="data")
    return tmp_path / "pinned"


def arrays_of(result):
    """Every image at every level, as zarr-python reads it."""
    paths = (path.parent for path in result.glob("*.ome.zarr/*/zarr.json"))
    return {str(path.relative_to(result)): zarr.open_array(path)[...] for path in paths}


def assert_same_result(released, ours, same_processor):
    """Another type of processor may round the last bit differently, and a streamline may then stray."""
    before, after = arrays_of(released), arrays_of(ours)
    assert before.keys() <= after.keys()
    for name in (name for name in before if not name.startswith(CHANGED)):
        if name.startswith("dmri_axis"):  # LAPACK's versions choose an eigenvector's sign differently
            turned = after[name] * np.sign((after[name] * before[name]).sum(0))
            np.testing.assert_allclose(turned, before[name], 0, 1e-5, err_msg=name)
        elif same_processor:
            np.testing.assert_array_equal(after[name], before[name], name)
        else:
            slack = 1e-3 * np.abs(np.nan_to_num(before[name].astype(float))).max()
            assert np.isclose(after[name], before[name], 0, slack, equal_nan=True).mean() > 0.95, name
    if (released / "streamlines.zarr").exists():
        theirs, lines = (fbdist.open_result(folder).streamlines for folder in (released, ours))
        assert len(lines) == pytest.approx(len(theirs), rel=0 if same_processor else 0.05)
        assert not same_processor or all(map(np.array_equal, theirs, lines))


def is_same_processor(pinned):
    return (pinned / "processor.txt").read_text() == binding.get_host_cpu_name()


@pytest.mark.parametrize("release", RELEASES)
def test_no_released_name_is_gone(release):
    now = runpy.run_path(HERE.parents[1] / "scripts/pin-release")["surface"]()
    for kind, names in json.loads((HERE / release / "surface.json").read_text()).items():
        assert len(names) > 40 and not set(names) - set(now[kind])


@pytest.mark.parametrize("name", FINISHED)
def test_a_released_result_opens_whole_verifies_and_exports(pinned, name, tmp_path):
    result, stored = fbdist.open_result(pinned / name), arrays_of(pinned / name)
    for image in {path.partition(".")[0] for path in stored}:
        array = result.image(image)
        assert array[...].size == stored[f"{image}.ome.zarr/0"].size
        assert len(array.voxel_size_um) == len(array.origin_um) == 3
    assert np.allclose(result.fod[...], np.moveaxis(stored["fod.ome.zarr/0"], 0, -1))
    assert cli("verify", pinned / name, "--workers", 0).status == cli("status", pinned / name).status == 0
    assert cli("export", pinned / name, tmp_path / "fod.nii.gz", "--map", "fod").status == 0
    ours, theirs = (nibabel.load(at / "fod.nii.gz") for at in (tmp_path, pinned / name / "exports"))
    assert np.array_equal(ours.affine, theirs.affine) and np.allclose(ours.dataobj, theirs.dataobj)
    if name != "dmri":
        assert cli("export", pinned / name, tmp_path / "all.tck").status == 0
        ours, theirs = (
            nibabel.streamlines.load(path).streamlines.get_data()
            for path in (tmp_path / "all.tck", pinned / name / "exports/streamlines.tck")
        )
        assert len(ours) > 50 and np.array_equal(ours, theirs)
    if name == "tensor":
        assert len(result.centroids) and result.peaks[...].any()
        assert len(result.streamlines.values("length_um")) == len(result.streamlines)


@pytest.mark.parametrize("name", FINISHED)
def test_a_released_result_is_kept_and_its_job_gives_the_same_again(pinned, name, tmp_path):
    fbdist.run(pinned / f"{name}.yaml", output=tmp_path / "fresh", workers=0)
    if name in REORIENTED:
        before, after = (
            fbdist.open_result(path).directions[...] for path in (pinned / name, tmp_path / "fresh")
        )
        kept = after.any(-1)
        assert kept.sum() > 0.6 * before.any(-1).sum() and np.allclose(after[kept], before[kept], atol=1e-3)
        assert not computed(fbdist.run(pinned / f"{name}.yaml", workers=0)) & UNTOUCHED
        return
    assert_same_result(pinned / name, tmp_path / "fresh", is_same_processor(pinned))
    released = fbdist.open_result(pinned / name).summary["stages"].keys()
    redone = computed(fbdist.run(pinned / f"{name}.yaml", workers=0)) & released
    assert not [stage for stage in redone if not stage.startswith(CORRECTED)]


@pytest.mark.parametrize("name", FINISHED)
def test_the_job_stored_in_a_released_result_still_means_the_same(pinned, name):
    stored, written = (load_job(pinned / path).job.input for path in (f"{name}/job.yaml", f"{name}.yaml"))
    assert stored.stitching == written.stitching and not stored.idle_keys()
    assert Scene(Sources(ResultFolder(Location.parse(pinned / name)))).layers


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("psoct", "stitching", {"search": "5 vox"}),
        ("psoct", "rotation_axis", {"y": "1 vox", "x": "1 vox"}),
        ("tensor", "stitching", {"search": "5 vox"}),
    ],
)
def test_a_key_that_a_release_ignored_is_warned_of_and_not_refused(pinned, name, key, value):
    plan = make_plan(load_job(pinned / f"{name}.yaml", {f"input.{key}": value}))
    assert [warning for warning in plan.warnings if warning.startswith(f"input.{key} has no effect")]


def test_a_run_that_a_release_left_half_done_resumes(pinned):
    stage = fbdist.run(pinned / "interrupted.yaml", workers=0).summary["stages"]["orientation"]
    assert (stage["reused"], stage["computed"]) == (2, 3)
    before, after = (fbdist.open_result(pinned / name) for name in ("tensor", "interrupted"))
    assert np.allclose(before.directions[...], after.directions[...], atol=1e-3)
    assert not is_same_processor(pinned) or all(map(np.array_equal, before.streamlines, after.streamlines))
