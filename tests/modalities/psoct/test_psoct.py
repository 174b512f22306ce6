"""PS-OCT jobs from maps to streamlines."""

import csv

import numpy as np
import pytest
import zarr
from scipy import ndimage
from support import angles, assert_same, cli, computed
from support.psoct import (
    DN,
    axes,
    measure,
    random_axes,
    run_views,
    smooth_field,
    view,
    views_of,
    warped_views,
)

import fbdist
from fbdist.modalities.psoct import pictures, registration

DESIGN_JOB = """
input:
  voxel_size: {z: 150 um, y: 10 um, x: 10 um}
  views:
    - {tilt: 0,  birefringence: normal_dn.tif, orientation: normal_angle.tif}
    - {tilt: 15, birefringence: tilted_dn.tif, orientation: tilted_angle.tif}
orientation: {method: psoct, registration: none}
output: out
"""


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("shape", [(40, 50), (3, 40, 50)])
def test_two_pairs_of_tiffs_give_axes_and_maps(tmp_path, shape):
    truth = random_axes(shape)
    view(tmp_path, 0, measure(truth, 0), "normal"), view(tmp_path, 15, measure(truth, 15), "tilted")
    (tmp_path / "job.yaml").write_text(DESIGN_JOB)
    outcome = cli("run", tmp_path / "job.yaml", "--workers", 0)
    assert outcome.status == 0, outcome.err
    result = fbdist.open_result(tmp_path / "out")
    maps = {name: values[...] for name, values in result.maps.items()}
    assert not result.summary["warnings"]
    assert angles(result.directions[...], truth).max() < 0.1 and maps["mask"].all()
    assert angles(axes(maps["in_plane"], maps["through_plane"]), truth).max() < 0.1
    assert abs(maps["birefringence"] / DN - 1).max() < 0.005
    assert maps["residual"].max() < 1e-3 and np.percentile(maps["uncertainty"], 99) < 0.1


def test_masks_act_on_birefringence_and_uncertainty(tmp_path):
    strength = np.where(np.arange(60) < 20, DN / 10, DN)
    views = views_of(tmp_path, random_axes((50, 60)), dn=strength, noise=0.01)
    whole = run_views(tmp_path, views).maps
    expected = (whole["birefringence"][...] >= 3e-4) & (whole["uncertainty"][...] <= 2.505)
    masked = run_views(tmp_path, views, mask={"min_birefringence": 3e-4, "max_uncertainty": 2.5})
    assert 0.2 < expected.mean() < 0.66
    assert np.array_equal(masked.directions[...].any(-1), expected)
    assert computed(masked) == {"orientation", "psoct_histograms"}


@pytest.mark.parametrize("tilt", [0, 15])
def test_one_view_gives_in_plane_directions_and_says_so(tmp_path, tilt):
    truth = axes(np.linspace(-90, 90, 600).reshape(20, 30), 0)
    result = run_views(tmp_path, [view(tmp_path, tilt, measure(truth, tilt))])
    assert angles(result.directions[0], truth).max() < 0.01
    assert np.allclose(result.maps["birefringence"][...], DN, rtol=1e-4, atol=0)
    assert "through_plane" not in result.maps and "in-plane only" in result.summary["warnings"][0]


def test_histograms_give_the_peak_and_width_of_a_bundle_along_y(tmp_path):
    random = np.random.default_rng(0)
    truth = axes(random.normal(89, 10, (3, 100, 100)), random.normal(23, 6, (3, 100, 100)))
    result = run_views(tmp_path, views_of(tmp_path, truth), fod={"cell": "0.5 mm"})
    peak, rise = result.maps["in_plane_peak"][...], result.maps["through_plane_peak"][...]
    assert peak.shape == result.fod.shape[:3] == (1, 2, 2)
    assert angles(axes(peak, rise), axes(89, 23)).max() < 3
    assert np.allclose(result.maps["in_plane_fwhm"][...], 2.355 * 10, atol=2)
    assert np.allclose(result.maps["through_plane_fwhm"][...], 2.355 * 6, atol=1.5)
    counts = [int(row["in_plane_voxels"]) for row in table(tmp_path / "out/tables/angle_histograms.csv")]
    true_counts = np.histogram(np.degrees(np.arctan(truth[..., 1] / truth[..., 0])), 36, (-90, 90))[0]
    assert abs(counts - true_counts).max() <= 12  # angles are stored to 0.01°
    summary = table(tmp_path / "out/tables/angle_peaks.csv")[0]
    assert abs(float(summary["mean_cell_fwhm_deg"]) - 23.55) < 2 and summary["cells"] == "4"


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(("kind", "ripple"), [("affine", 0), ("deformable", 3)])
def test_a_warped_view_is_registered_and_its_angles_turned_back(tmp_path, monkeypatch, kind, ripple, large):
    if large:  # the overview is then a quarter of the size, and the rest is done in pieces
        monkeypatch.setattr(pictures, "OVERVIEW_SIDE", 100)
        monkeypatch.setattr(registration, "_TILE", 192)
    maps, truth, (shifts, _) = warped_views((250, 310), 5, ripple)
    views = [view(tmp_path, tilt, pair) for tilt, pair in zip((0, 15), maps, strict=True)]
    result, inner = run_views(tmp_path, views, kind), np.s_[30:-30, 30:-30]
    layer = tmp_path / "out/psoct" / ("fine_warp_1.ome.zarr" if large and ripple else "warp_1.ome.zarr")
    spacing, nodes = 64 if large and not ripple else 16, zarr.open_array(layer / "0")[:2, 0]
    places = (np.indices(truth.shape[:2]) + 0.5) / spacing - 0.5
    found = [ndimage.map_coordinates(channel, places, order=1, mode="nearest") for channel in nodes]
    pixels = np.median(np.hypot(*(found - shifts))[inner])
    degrees = np.median(angles(result.directions[0], truth)[inner])
    print(f"{kind}: median error {pixels:.3f} pixel")
    assert pixels < 0.1 and degrees < 2 and not result.summary["warnings"]
    assert_same(result, run_views(tmp_path, views, kind, name="cut", execution={"block": 100}))


@pytest.mark.parametrize("kind", ["affine", "deformable"])
def test_views_with_nothing_to_match_are_reported_and_left_in_place(tmp_path, kind):
    truth = axes(np.full((2, 60, 70), 40), 20)
    result = run_views(tmp_path, views_of(tmp_path, truth, noise=0.002), kind)
    assert "hardly matches" in result.summary["warnings"][0]
    assert result.maps["mask"][...].all() and angles(result.directions[...], truth).max() < 3


def test_sections_are_aligned_and_their_axes_turned_with_them(tmp_path):
    field, (y, x), sections = smooth_field((120, 140)), np.indices((120, 140), float), []
    for turn, shift in [(0, 0), (6, 4.5), (-3, -7)]:
        c, s = np.cos(np.radians(turn)), np.sin(np.radians(turn))
        axis, strength = field(60 - s * (x - 70) + c * (y - 60) + shift, 70 + c * (x - 70) + s * (y - 60))
        turned = axis @ np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])
        sections.append([measure(turned, tilt, dn=strength) for tilt in (0, 15)])
    views = [view(tmp_path, tilt, np.array(sections)[:, n].swapaxes(0, 1)) for n, tilt in enumerate((0, 15))]
    options = {"orientation": {"align_sections": True}}
    result = run_views(tmp_path, views, **options)
    assert np.percentile(angles(result.directions[...], field(y, x)[0])[:, 20:-20, 20:-20], 95) < 0.3
    turns = [float(row["turn_deg"]) for row in table(tmp_path / "out/tables/section_alignment.csv")]
    assert np.allclose(turns, [0, 6, -3], atol=0.1)
    assert_same(result, run_views(tmp_path, views, name="cut", execution={"block": 50}, **options))


def test_a_climbing_bundle_is_tracked_through_every_section_at_any_block_size(tmp_path):
    k, j, i = np.indices((19, 60, 170))
    climb = np.array([60.0, 10, 150]) / np.linalg.norm([60, 10, 150])
    inside = np.hypot(i - 30 - 6 * k, j - 20 - k) < 16
    views = [
        view(tmp_path, tilt, measure(np.ones((*k.shape, 1)) * climb, tilt, dn=DN * inside, noise=0.002))
        for tilt in (0, 15)
    ]
    (tmp_path / "seeds.csv").write_text("300,200,0\n840,290,1350\n1380,380,2700\n")
    job = {
        "mask": {"min_birefringence": 3e-4},
        "fod": {"cell": "0.5 mm"},
        "tracking": {"seeds": {"points": "seeds.csv"}},
    }
    result = run_views(tmp_path, views, **job)
    assert len(result.streamlines) == 3
    for line in result.streamlines:
        assert line[:, 2].min() < -60 and line[:, 2].max() > 2760
        assert np.linalg.norm(np.cross(line - [300, 200, 0], climb), axis=1).max() < 30
    assert_same(result, run_views(tmp_path, views, name="cut", execution={"block": 33}, **job))


@pytest.mark.parametrize(("level", "degrees"), [(".", 2.5), ("depth", 4)])
def test_the_phantom_runs_at_both_levels(tmp_path, level, degrees):
    assert cli("phantom", "psoct", tmp_path / "scan", "--shape", "2,96,128").status == 0
    result = fbdist.run(tmp_path / "scan" / level / "job.yaml", workers=0)
    truth = np.moveaxis(zarr.open_array(tmp_path / "scan" / level / "truth.ome.zarr/0")[...], 0, -1)
    found = result.directions[...]
    tissue, kept = truth.any(-1), found.any(-1)
    assert (tissue == kept).mean() > 0.9 and np.median(angles(found, truth)[tissue & kept]) < degrees
    assert len(result.streamlines) > 10 and not result.summary["warnings"]
