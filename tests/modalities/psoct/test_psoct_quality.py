"""The tissue's edge, the uncertainty, regions and windows, against the axes that the views were made from."""

import csv

import numpy as np
import pytest
from scipy import ndimage
from scipy.stats import spearmanr
from support import angles, assert_same
from support.psoct import DN, axes, measure, run_views, smooth_field, view, views_of

import fbdist

Y, X = np.indices((120, 140), float)
TRUTH, STRENGTH = smooth_field(Y.shape)(Y, X)


def disc(shift):
    return ndimage.gaussian_filter(1.0 * (np.hypot(Y - 60, X - 70 - shift) < 45), 0.6)


def test_views_whose_edges_differ_leave_no_rim_of_steep_fibres_however_they_are_cut(tmp_path):
    seen = {t: measure(TRUTH, t, dn=STRENGTH * disc(shift), noise=0.005) for t, shift in ((0, 0), (15, 0.7))}
    views, mask = [view(tmp_path, *each) for each in seen.items()], {"min_birefringence": 1e-4}
    whole, cut = (
        run_views(tmp_path, views, name=f"b{n}", mask=mask, execution={"block": n}) for n in (256, 32)
    )
    assert_same(whole, cut)
    kept, depth = whole.maps["mask"][0] > 0, 45 - np.hypot(Y - 60, X - 70)
    wrong, rim = kept & (angles(whole.directions[0], TRUTH) > 10), (depth > -2) & (depth < 3)
    print(f"{wrong[rim].sum()} false of {rim.sum()} rim pixels")
    assert wrong[rim].sum() < 0.03 * rim.sum() and kept[depth > 3].all()


def test_a_thin_bundle_in_dark_tissue_is_no_rim(tmp_path):
    bundle = (Y == 30) | (abs(Y - 60.5) < 1) | (abs(Y - 90) < 2)
    result = run_views(tmp_path, views_of(tmp_path, TRUTH, dn=DN * bundle, noise=0.005))
    assert result.maps["mask"][0][bundle].mean() > 0.95


@pytest.mark.parametrize("noise", [0.01, 0.03])
def test_the_uncertainty_is_the_root_mean_square_error_and_ranks_it(tmp_path, noise):
    result = run_views(tmp_path, views_of(tmp_path, TRUTH, dn=STRENGTH, noise=noise))
    error, stated = angles(result.directions[0], TRUTH).ravel(), result.maps["uncertainty"][0].ravel()
    eighths = np.array_split(np.argsort(stated), 8)
    ratios = [np.sqrt(np.mean(error[part] ** 2) / np.mean(stated[part] ** 2)) for part in eighths]
    print(f"{noise}: Spearman {spearmanr(stated, error)[0]:.2f}, RMS over stated {np.round(ratios, 2)}")
    assert spearmanr(stated, error)[0] > 0.7 and ratios == pytest.approx([1] * 8, abs=0.15)


def test_each_region_has_its_birefringence_and_the_peak_and_width_of_its_angles(tmp_path):
    left, scatter = X < 70, np.random.default_rng(0).normal(0, 8, X.shape)
    truth = axes(np.where(left, 20, 90) + scatter, np.where(left, -10, 30))
    regions = {
        name: {"box": {"x": span}}
        for name, span in (("a", ["0 vox", "70 vox"]), ("b", ["70 vox", "140 vox"]))
    }
    views = views_of(tmp_path, truth, dn=np.where(left, DN, DN / 2), noise=0.002)
    run_views(tmp_path, views, regions=regions, fod={"cell": "35 vox"})
    _, a, b = csv.DictReader((tmp_path / "out/tables/psoct_regions.csv").read_text().splitlines())
    for row, dn, turn, rise in ((a, DN, 20, -10), (b, DN / 2, 90, 30)):
        row = {key: float(value) for key, value in row.items() if key != "region"}
        assert row["fibre_voxels"] == 8400 and row["birefringence_mean"] == pytest.approx(dn, rel=0.01)
        assert row["apparent_birefringence_mean"] == pytest.approx(
            dn * np.cos(np.radians(rise)) ** 2, rel=0.01
        )
        assert angles(axes(row["in_plane_peak_deg"], row["through_plane_peak_deg"]), axes(turn, rise)) < 2
        assert row["through_plane_mean_cell_peak_deg"] == pytest.approx(row["through_plane_peak_deg"], abs=1)
        assert row["in_plane_fwhm_deg"] == pytest.approx(8 * 2.355, abs=2)
        assert row["in_plane_mean_cell_fwhm_deg"] == pytest.approx(8 * 2.355, abs=2)


def test_a_crop_keeps_its_place_and_downsampling_averages_noise_away(tmp_path):
    views = views_of(tmp_path, TRUTH, dn=STRENGTH, noise=0.02)
    given = {"crop": {"x": ["20 vox", "110 vox"], "y": ["30 vox", "120 vox"]}, "downsample": 3}
    result = run_views(tmp_path, views, given=given)
    assert result.directions.shape == (1, 30, 30, 3) and result.directions.origin_um[1:] == (310, 210)
    assert np.median(angles(result.directions[0], TRUTH[31::3, 21:110:3])) < 1.5


def test_a_crop_registers_only_its_own_sections_and_those_whole(tmp_path):
    views = views_of(tmp_path, np.array([TRUTH] * 3), dn=STRENGTH, noise=0.01)
    whole = run_views(tmp_path, views, "affine", name="whole")
    part = run_views(
        tmp_path, views, "affine", given={"crop": {"z": ["2 vox", "3 vox"], "x": ["50 vox", "90 vox"]}}
    )
    assert part.directions.shape == (1, 120, 40, 3) and part.directions.origin_um == (300, 0, 500)
    assert np.percentile(angles(part.directions[0], whole.directions[2, :, 50:90]), 95) < 0.01
    assert len((tmp_path / "out/tables/registration_view_1.csv").read_text().splitlines()) == 2


def test_padding_marks_pixels_without_data_and_other_keys_are_refused(tmp_path):
    views = [view(tmp_path, 0, (np.ones((8, 8), "f4"), np.where(np.eye(8), -1, 40).astype("f4")))]
    assert np.array_equal(run_views(tmp_path, views, given={"padding": -1}).maps["mask"][0], 1 - np.eye(8))
    idle = run_views(tmp_path, views, given={"rotation_axis": {"y": "1 vox", "x": "1 vox"}})
    assert "input.rotation_axis has no effect" in " ".join(idle.summary["warnings"])  # a release allowed it
    for given in ({"channel": 2}, {"time": 1}):
        with pytest.raises(fbdist.InputError, match=next(iter(given))):
            run_views(tmp_path, views, given=given)
