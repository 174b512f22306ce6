"""The sections of a job work together, in every modality."""

import csv
import runpy
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import yaml
from support import cli, computed, fibres, run_job, write_job
from support.analysis import along, run_field
from support.dmri import affine_of, save, write_dwi
from support.psoct import DN, axes, measure, run_views, view, views_of

import fbdist
from fbdist.files.location import Location
from fbdist.storage.layer import Layer

PINNING = runpy.run_path(Path(__file__).parents[1] / "scripts/pin-release")


@pytest.mark.parametrize(
    ("name", "shape", "voxel_um", "own_map"),
    [
        ("tensor", (8, 16, 72), (2, 2, 2), "fa"),
        ("nissl", (1, 100, 150), (2, 2, 2), "coherence"),
        ("psoct", (2, 24, 32), (150, 10, 10), "birefringence"),
    ],
)
def test_a_job_runs_with_every_section_switched_on(tmp_path, name, shape, voxel_um, own_map):
    (tmp_path / "scans").mkdir()
    PINNING["write_scans"](tmp_path / "scans")
    tifffile.imwrite(
        tmp_path / "two.tif", np.indices(shape)[2] // (shape[2] // 2) + 1, photometric="minisblack"
    )
    mri_mm = np.multiply(shape, voxel_um).max() / 8000
    affine = affine_of(mri_mm, shift=(0, 0, -mri_mm))
    dmri = write_dwi(tmp_path, along((1, 0.3, 0), (8, 8, 4)), affine, (1000, 2000))
    dmri |= {"registration": "none", "maps": [own_map, "density", "track_density"], "tracking": {}}
    halves = {"left": {"path": "two.tif", "label": 1}, "right": {"path": "two.tif", "label": 2}}
    job = PINNING["JOBS"][name] | {"output": "out", "dmri": dmri | {"min_density": 0}, "regions": halves}
    job["analysis"] = PINNING["JOBS"]["tensor"]["analysis"] | {
        "measures": {"maps": [own_map]},
        "connectivity": "two.tif",
    }
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(job))
    result = fbdist.run(tmp_path / "job.yaml", workers=0)

    assert not [warning for warning in result.summary["warnings"] if "report" in warning]
    for table in ("comparison", "dmri_voxels", "dmri_regions", "bundles", "regions"):
        _, *rows = csv.reader((tmp_path / f"out/tables/{table}.csv").read_text().splitlines())
        assert rows and not any(cell.startswith("'") for row in rows for cell in row), table
    for image in (own_map, f"{own_map}_in_mri", "track_density_in_mri"):
        assert nibabel.load(tmp_path / f"out/exports/{image}.nii.gz").get_fdata().any(), image
    assert cli("verify", tmp_path / "out", "--workers", 0).status == 0
    assert not computed(fbdist.run(tmp_path / "job.yaml", workers=0))


def test_a_flipped_mask_chooses_the_same_streamlines_in_a_job_and_after_it(tmp_path):
    shape, flip = (8, 24, 32), [[0, 1], [1, -1], [2, 1]]
    scan = save(tmp_path / "scan.nii.gz", fibres(shape, (1, 0, 0)).T, affine_of(0.01))
    low = nibabel.load(save(tmp_path / "low.nii.gz", (np.indices(shape)[1] < 8).T, affine_of(0.01)))
    nibabel.save(low.as_reoriented(flip), flipped := tmp_path / "flipped.nii.gz")
    lines = run_job(tmp_path, scan, voxel_size=None, tracking={}, regions={"low": str(flipped)}).streamlines
    chosen = lines.through_mask(flipped)
    assert len(chosen) and max(line[:, 1].max() for line in chosen) < 80
    assert np.array_equal(chosen.indices, lines.through_region("low").indices)


def test_one_psoct_view_of_random_angles_is_fully_dispersed(tmp_path):
    angles = np.random.default_rng(0).uniform(-90, 90, (1, 64, 64))
    run_views(tmp_path, [view(tmp_path, 0, measure(axes(angles, 0), 0))], analysis={"histogram": True})
    (row,) = csv.DictReader((tmp_path / "out/tables/regions.csv").read_text().splitlines())
    assert float(row["odi"]) > 0.9 and not row["da"]


@pytest.mark.parametrize("degrees", [80, 0])
def test_coarse_levels_leave_out_what_has_no_value(tmp_path, degrees):
    kept = np.random.default_rng(0).random((1, 600, 600)) < 0.4
    views = views_of(tmp_path, axes(np.full(kept.shape, degrees), 20), dn=np.where(kept, DN, DN / 100))
    run_views(tmp_path, views, mask={"min_birefringence": DN / 2}, pyramids=True)
    for name, truth, slack in (
        ("in_plane", degrees, 0.1),
        ("through_plane", 20, 0.5),
        ("birefringence", DN, DN / 50),
    ):
        levels = Layer.open(Location.parse(tmp_path / f"out/{name}.ome.zarr")).levels()
        for level, share in zip(levels, (0.4, 1 - 0.6**4, 1), strict=True):
            values = level.known(level.grid.box)
            assert np.isfinite(values).mean() == pytest.approx(share, abs=0.01)
            assert np.nanmax(np.abs(values - truth)) < slack, name


def test_a_mean_along_a_centroid_leaves_out_masked_voxels(tmp_path):
    directions = along((1, 0, 0), (4, 15, 32))
    directions[:, 5:10] = 0  # between two bundles, where their one centroid runs
    directions[:, 5:10, :4] = 1, 0, 0
    analysis = {"clusters": {"distance": "40 um"}, "measures": {"maps": "fa"}}
    tracking = {"seeds": {"spacing": "2 vox"}, "min_length": "20 um"}
    fa = 0.68 * directions[..., 0]
    result = run_field(tmp_path, directions, fa, tracking=tracking, analysis=analysis)
    assert result.centroids.values("mean_fa") == pytest.approx([0.68])


def test_a_rerun_under_a_new_mask_equals_a_fresh_run(tmp_path):
    scan, first = fibres((24, 24, 64), (1, 1, 0)), np.indices((24, 24, 64))[2] < 32
    scan[first] += 1e5
    for name, mask in (("first", first), ("second", ~first)):
        tifffile.imwrite(tmp_path / f"{name}.tif", mask.astype(np.uint8))
    job = write_job(tmp_path, scan, mask="first.tif")
    fbdist.run(job, workers=0)
    again, fresh = (
        fbdist.run(job, workers=0, overrides={"mask": "second.tif"}, output=tmp_path / name)
        for name in ("out", "fresh")
    )
    assert np.array_equal(again.directions[...], fresh.directions[...])


def test_the_methods_give_nissl_no_cutoff(tmp_path):
    (tmp_path / "scans").mkdir()
    PINNING["write_scans"](tmp_path / "scans")
    (job := tmp_path / "job.yaml").write_text(yaml.safe_dump(PINNING["JOBS"]["nissl"] | {"output": "out"}))
    fbdist.run(job, workers=0, overrides={"tracking.algorithm": "fod_deterministic"})
    methods = (tmp_path / "out/report.html").read_text().rpartition("The scan, of")[2]
    assert "deterministically on the tiles" in methods and "cutoff" not in methods
