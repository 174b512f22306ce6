"""The forms in which PS-OCT data come, and the mistakes that are named."""

import itertools

import h5py
import nibabel
import numpy as np
import pytest
import zarr
from scipy.io import savemat
from support import angles, assert_same
from support.psoct import DN, axes, measure, random_axes, run_views, save, smooth_field, view, views_of

import fbdist

TRUTH = random_axes((3, 24, 30))


def error_of(folder, views, **options):
    return np.percentile(angles(run_views(folder, views, **options).directions[...], TRUTH), 99.9)


def restated(folder, convert, **stated):
    strength, angle = measure(TRUTH, 15)
    return [view(folder, 0, measure(TRUTH, 0)), view(folder, 15, (strength, convert(angle)), angles=stated)]


@pytest.mark.parametrize(
    ("convert", "stated"),
    [
        (np.radians, {"unit": "radians"}),
        (lambda a: a % 180, {}),
        (lambda a: np.radians(2 * a) % (2 * np.pi), {"unit": "radians", "doubled": True}),
        (lambda a: (30 - a) % 180, {"mirrored": True, "offset": 30}),
        (lambda a: 1e-30 * np.exp(2j * np.radians(a - 45)), {"unit": "complex", "offset": 45}),
    ],
)
def test_each_angle_convention_gives_the_same_axes(tmp_path, convert, stated):
    result = run_views(tmp_path, restated(tmp_path, convert, **stated))
    assert np.percentile(angles(result.directions[...], TRUTH), 99.9) < 0.1 and not result.summary["warnings"]


@pytest.mark.parametrize(
    ("convert", "stated", "words"),
    [
        (np.radians, {}, "looks like radians"),
        (lambda a: a, {"unit": "radians"}, "too far for radians"),
        (lambda a: (a * 100).astype(np.int16), {}, "too far for degrees"),
        (lambda a: np.exp(2j * a), {}, "holds complex numbers"),
        (lambda a: a, {"unit": "complex"}, "holds real numbers"),
    ],
)
def test_values_that_contradict_the_convention_are_refused(tmp_path, convert, stated, words):
    with pytest.raises(fbdist.InputError, match=rf"input\.views\.1\.orientation.*tilt15_angle.tif.*{words}"):
        run_views(tmp_path, restated(tmp_path, convert, **stated))


@pytest.mark.parametrize(("convert", "stated"), [(lambda a: 2 * a, {}), (lambda a: a, {"doubled": True})])
def test_a_range_that_disagrees_with_doubled_is_a_warning(tmp_path, convert, stated):
    assert (
        "angles.doubled" in run_views(tmp_path, restated(tmp_path, convert, **stated)).summary["warnings"][0]
    )


def test_fibres_along_x_are_not_refused_for_their_small_angles(tmp_path):
    result = run_views(tmp_path, views_of(tmp_path, axes(np.zeros((40, 40)), 10), noise=0.01))
    assert abs(np.median(result.maps["through_plane"][...]) - 10) < 0.3
    assert "looks like radians" in result.summary["warnings"][0]


def as_nifti(path, values):
    nibabel.save(nibabel.Nifti1Image(values.T, np.diag([0.01, 0.01, 0.15, 1])), f"{path}.nii.gz")
    return f"{path}.nii.gz"


def as_matlab_5(path, values):
    savemat(f"{path}.mat", {"wanted": np.moveaxis(values, 0, -1), "other": values * 0})
    return {"path": f"{path}.mat", "dataset": "wanted", "axes": "yxz"}


def as_matlab_73_sections(path, values):
    for k, section in enumerate(values):
        with h5py.File(f"{path}_{k + 9}.mat", "w", userblock_size=512) as file:
            file["map"] = section.T
    return f"{path}_*.mat"


def as_zarr(path, values):
    zarr.create_array(f"{path}.zarr", data=values)
    return f"{path}.zarr"


def as_folder(path, values):
    path.mkdir()
    for k, section in enumerate(values):
        save(path, f"section_{k}.tif", section)
    return str(path)


def as_list(path, values):
    return [
        save(path.parent, f"{path.name}_{name}.tif", part)
        for name, part in (("b", values[:2]), ("a", values[2]))
    ]


def saved(folder, form):
    return [
        {
            "tilt": tilt,
            "birefringence": form(folder / f"dn{tilt}", dn),
            "orientation": form(folder / f"angle{tilt}", angle),
        }
        for tilt in (0, 15)
        for dn, angle in [measure(TRUTH, tilt)]
    ]


@pytest.mark.parametrize("form", [as_nifti, as_matlab_5, as_matlab_73_sections, as_zarr, as_folder, as_list])
def test_each_format_gives_the_same_axes(tmp_path, form):
    assert error_of(tmp_path, saved(tmp_path, form)) < 0.1


def test_a_large_stream_is_unpacked_once(tmp_path, monkeypatch):
    monkeypatch.setattr("fbdist.modalities.maps.series._LARGE_BYTES", 100)
    assert error_of(tmp_path, saved(tmp_path, as_matlab_5)) < 0.1
    assert (
        sum(name.startswith("ingest") for name in fbdist.open_result(tmp_path / "out").summary["stages"]) == 4
    )


@pytest.mark.parametrize(
    ("form", "file", "words"),
    [
        (as_matlab_73_sections, "dn15_10.mat", "dn15_10.mat is missing between"),
        (as_folder, "angle0/section_1.tif", "section is missing|section_1.tif is missing"),
        (as_list, "dn0_a.tif", "dn0_a.tif: there is no such file"),
    ],
)
def test_a_missing_section_is_named(tmp_path, form, file, words):
    views = saved(tmp_path, form)
    (tmp_path / file).unlink()
    with pytest.raises(fbdist.InputError, match=words):
        run_views(tmp_path, views)


@pytest.mark.parametrize(
    ("part", "tilt", "words"),
    [
        (np.s_[:, :20], 15, r"tilt15_angle.tif has shape \(3, 20, 30\), and .*tilt0_angle.tif \(3, 24, 30\)"),
        (np.s_[:2], 15, r"\(2, 24, 30\).*A section is missing"),
        (np.s_[:], 0, "input.views.1.tilt: views 0 and 1 have equal tilts"),
    ],
)
def test_views_that_do_not_belong_together_are_refused_at_once(tmp_path, part, tilt, words):
    with pytest.raises(fbdist.InputError, match=words):
        run_views(
            tmp_path, [view(tmp_path, 0, measure(TRUTH, 0)), view(tmp_path, tilt, measure(TRUTH[part], tilt))]
        )
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("surface", ["retardance", "intensity", "map", "level"])
def test_depth_profiles_are_reduced_slab_by_slab_below_the_surface(tmp_path, surface):
    """Two slabs of 150 µm hold different fibres. Retardance is stored in radians, for a double pass."""
    random, truth = (
        np.random.default_rng(0),
        axes(np.linspace(-90, 90, 30) + np.array([0, 50])[:, None, None], np.full((20, 1), 25)),
    )
    top = np.full((20, 30), 12) if surface == "level" else 8 + np.indices((20, 30))[1] // 4
    below, views = np.arange(80)[:, None, None] - top, []
    for tilt in (0, 15):
        strength, angle = (np.where(below < 30, *maps) for maps in measure(truth, tilt))
        retardance = 0.1 + np.cumsum(strength * (below > 0), 0) * 5 * 4 * np.pi / 1.3
        angle = np.where(
            random.random(below.shape) < 0.2, angle + random.uniform(30, 150, below.shape), angle
        )
        volumes = {
            "retardance": np.where(below < 0, random.uniform(0, np.pi, below.shape), retardance),
            "orientation": (np.where(below < 0, 0, angle + random.normal(0, 0.5, below.shape)) + 90) % 180
            - 90,
        }
        volumes |= {"intensity": {"intensity": 5 + 90.0 * (below >= 0)}, "map": {"surface": top * 1.0}}.get(
            surface, {}
        )
        depth = {
            "step": "5 um",
            "wavelength": "1300 nm",
            "passes": 2,
            "retardance_unit": "radians",
            "slabs": 2,
        }
        depth |= {"surface": "60 um"} if surface == "level" else {}
        views.append(
            {"tilt": tilt, "depth": depth}
            | {k: save(tmp_path, f"{k}{tilt}.tif", v) for k, v in volumes.items()}
        )
    result = run_views(tmp_path, views)
    error, strength = angles(result.directions[...], truth), result.maps["birefringence"][...]
    assert np.median(error) < 0.5 and np.percentile(error, 95) < 1.5
    assert abs(np.median(strength) / DN - 1) < 0.005


def test_tiles_are_placed_and_their_angles_blended_as_axes(tmp_path):
    """The tiles lie up to 3 pixels from their stated offsets, and the views are tiled differently."""
    field, views = smooth_field((180, 200)), []
    for tilt, rows in ((0, (0, 80)), (15, (0, 40, 80))):
        tiles = []
        for n, (row, column) in enumerate((row, column) for row in rows for column in (0, 88)):
            slip = np.random.default_rng(n + tilt).uniform(-3, 3, 2) * (n > 0)
            y, x = np.indices((100, 112)) + (np.array([row, column]) + slip)[:, None, None]
            axis, strength = field(y, x)
            tile = view(tmp_path, tilt, measure(axis, tilt, dn=strength), f"tile_{tilt}_{n}")
            del tile["tilt"]
            tiles.append(tile | {"offset": {"y": f"{row * 10} um", "x": f"{column} vox"}})
        views.append({"tilt": tilt, "tiles": tiles})
    result, (truth, strength) = run_views(tmp_path, views), field(*np.indices((180, 200), float))
    found, inner = result.directions[0], np.s_[4:-4, 4:-4]
    error = angles(found, truth)[inner]
    assert found[inner].any(-1).all() and np.median(error) < 0.3 and np.percentile(error, 99) < 2
    assert np.median(abs(result.maps["birefringence"][0] / strength - 1)) < 0.01
    assert_same(result, run_views(tmp_path, views, name="cut", execution={"block": 70}))


@pytest.mark.parametrize("form", ["grid", "table"])
def test_shaded_tiles_that_differ_between_sections_come_as_a_grid_or_a_table(tmp_path, form):
    """Section 1 is missing, and section 3 lacks its last tile."""
    field, (y, x), views = smooth_field((180, 260)), np.indices((100, 100), float), []
    shading = np.exp(-0.25 * ((y / 50 - 1) ** 2 + (x / 50 - 1.1) ** 2))
    for tilt in (0, 15):
        rows = ["birefringence,orientation,section,y (mm),x (mm)"]
        for k, n in list(itertools.product((0, 2, 3), range(6)))[:-1]:
            corner, slip = (
                80 * np.array(divmod(n, 3)),
                np.random.default_rng(n + k).uniform(-2, 2, 2) * (n > 0),
            )
            axis, strength = field(*np.array([y, x]) + (corner + slip)[:, None, None])
            tile = view(tmp_path, tilt, measure(axis, tilt, dn=strength * shading), f"v{tilt}_s{k}_{n}")
            rows.append(
                f"{tile['birefringence']},{tile['orientation']},{k},{corner[0] / 100},{corner[1] / 100}"
            )
        (tmp_path / f"{tilt}.csv").write_text("\n".join(rows))
        name = f"v{tilt}_s{{section}}_{{tile}}"
        grid = {"birefringence": f"{name}_dn.tif", "orientation": f"{name}_angle.tif"}
        grid["tiles"] = {"columns": 3, "overlap": "20%"}
        views.append({"tilt": tilt} | (grid if form == "grid" else {"tiles": f"{tilt}.csv"}))
    given = {"stitching": {"flat_field": "auto"}, "sections": {"align": "none"}}
    result, (truth, strength) = run_views(tmp_path, views, given=given), field(*np.indices((180, 260), float))
    found, inner = result.directions[...], np.s_[:3, 4:-4, 4:-4]
    assert found.shape == (4, 180, 260, 3) and not found[3, 110:, 190:].any()
    assert found[inner].any(-1).all() and np.median(angles(found, truth)[inner]) < 0.5
    assert np.percentile(abs(result.maps["birefringence"][...] / strength - 1)[inner], 95) < 0.05
    assert len((tmp_path / "out/tables/tiles_view_1.csv").read_text().splitlines()) == 1 + 17
    with pytest.raises(fbdist.InputError, match=r"gaps in its sections.*input\.sections"):
        run_views(tmp_path, views)
