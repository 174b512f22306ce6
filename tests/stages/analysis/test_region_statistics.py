import numpy as np
import pytest
from scipy import stats
from support import angles, assert_same, fibres, run_job, save_zarr
from support.analysis import along, crossing, read_table, run_field

import fbdist

SHAPE = 20, 24, 40


def halves(folder):
    left = np.indices(SHAPE)[2] < 20
    return {
        n: str(save_zarr(folder / f"{n}.zarr", m.astype("u1"))) for n, m in (("left", left), ("right", ~left))
    }


def test_regions_get_exact_histograms_fits_and_tests_at_any_block_size(tmp_path):
    random = np.random.default_rng(0)
    field = along((1, 0, 0), SHAPE) + random.normal(size=(*SHAPE, 3)) * (0, 0.05, 0.1)
    field[::2, :, 20:] = field[::2, :, 20:, ::-1]
    field[:5] = 0
    fa = (random.beta(20, 10, SHAPE) + 0.004 * (np.arange(40) < 20)).round(4)
    options = {
        "regions": halves(tmp_path),
        "analysis": {"histogram": {"pole": "y", "bin": 10}, "compare": True},
    }
    result = run_field(tmp_path, field, fa, **options)
    run_field(tmp_path, field, fa, name="cut", execution={"block": 9}, **options)
    tables = tmp_path / "out/tables"
    for table in tables.iterdir():
        assert table.read_bytes() == (tmp_path / "cut/tables" / table.name).read_bytes()

    whole, left, right = read_table(tables / "regions.csv")
    a, b = fa[5:, :, :20].ravel(), fa[5:, :, 20:].ravel()
    quartiles = [float(left[f"fa_{key}"]) for key in ("lower_quartile", "median", "upper_quartile")]
    assert quartiles == pytest.approx(np.quantile(a, [0.25, 0.5, 0.75]))
    assert (whole["fibre_density"], left["multiple_pathways"], right["multiple_pathways"]) == (
        "0.75",
        "0",
        "1",
    )
    assert angles([float(left[f"axis_{c}"]) for c in "xyz"], (1, 0, 0)) < 0.5
    # A narrow Bingham distribution is a Gaussian of variance 1 / 2κ.
    assert float(left["odi"]) == pytest.approx(2 / np.pi * 2 * 0.05 * 0.1, rel=0.05)
    assert float(left["da"]) == pytest.approx(2 / np.pi * np.arctan(3), abs=0.02)

    rows = [row for row in read_table(tables / "orientation_histograms.csv") if row["region"] == "right"]
    x, y, z = result.directions[5:, :, 20:].reshape(-1, 3).T.astype(float)
    x, y, z = (np.concatenate([c, -c]) for c in (x, y, z))
    edges = np.sin(np.radians(np.arange(-90, 91, 10))), np.radians(np.arange(-180, 181, 10))
    truth = np.histogram2d(y, np.arctan2(x, z), edges, density=True)[0]
    assert [float(row["density_per_sr"]) for row in rows] == pytest.approx(truth.ravel(), abs=0.01)

    tests = {row["test"]: float(row["p_value"]) for row in read_table(tables / "comparison.csv")}
    truths = stats.ks_2samp(a, b), stats.mannwhitneyu(a, b), stats.levene(a, b)
    assert list(tests.values()) == pytest.approx([truth.pvalue for truth in truths], rel=1e-6)


def test_a_job_that_keeps_only_fods_has_the_same_region_tables(tmp_path):
    scan, shared = fibres(SHAPE, (3, 1, 1)), {"regions": halves(tmp_path), "mask": {"min_intensity": 120}}
    run_job(tmp_path, scan, **shared)
    run_job(tmp_path, scan, name="lean", fod={"cell": "4 vox", "only": True}, **shared)
    assert read_table(tmp_path / "lean/tables/regions.csv") == read_table(tmp_path / "out/tables/regions.csv")


def test_cells_of_a_crossing_are_flagged_and_have_both_peaks(tmp_path):
    field, options = crossing((8, 48, 96), 60), {"fod": {"cell": "8 vox"}, "analysis": {"peaks": True}}
    result = run_field(tmp_path, field, **options)
    several, peaks = result.maps["multiple_pathways"][0], result.peaks[0].reshape(6, 12, 3, 3)
    assert several[2:4, 5:7].all() and not several[:, [0, 1, 10, 11]].any()
    for truth in ((1, 0, 0), (1, np.sqrt(3), 0)):
        assert angles(peaks[2:4, 5:7, :2], truth).min(-1).max() < 5
    assert result.maps["odi"][0, 2:4, :2] == pytest.approx(2 / np.pi * 2 * 0.1**2, rel=0.2)
    assert result.maps["odi"][0, 0, 0] == result.maps["peak1_amplitude"][0, 0, 0] == 0
    cut = run_field(tmp_path, field, name="cut", execution={"block": 5 * 2}, **options)
    assert_same(result, cut)
    assert np.array_equal(result.peaks[...], cut.peaks[...])


def test_an_empty_region_is_named(tmp_path):
    regions = {"cingulum": str(save_zarr(tmp_path / "none.zarr", np.zeros(SHAPE, "u1")))}
    with pytest.raises(fbdist.InputError, match=r"regions\.cingulum"):
        run_field(tmp_path, along((1, 0, 0), SHAPE), regions=regions)


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        ({"peaks": True}, "analysis.peaks: needs FODs"),
        ({"clusters": {"distance": "5 um"}}, "analysis.clusters: needs streamlines"),
        ({"compare": True}, "analysis.compare: needs two regions"),
        ({"histogram": {"bin": 7}}, "7 does not divide 180"),
    ],
)
def test_an_analysis_that_cannot_be_done_is_refused_at_once(tmp_path, analysis, message):
    with pytest.raises(fbdist.InputError, match=message):
        run_job(tmp_path, np.zeros((8, 8, 8)), analysis=analysis)
    assert not (tmp_path / "out").exists()
