"""Ready orientation maps, against the directions that they were written from."""

import nibabel
import numpy as np
import pytest
import tifffile
from support import angles, assert_same, run_job, sample

import fbdist
from fbdist.methods import harmonics
from fbdist.methods.peaks import find_peaks

SHEARED = np.array([[0.2, 0.01, -0.03, 5], [0.02, 0.2, -0.04, -3], [0.01, 0.03, 0.19, 7], [0, 0, 0, 1]])


def run_fields(folder, *entries, voxel_size="10 um", given=None, **sections):
    """Arrays in the entries are saved as TIFF."""
    name = sections.get("name", "out")

    def saved(n, key, value):
        if not isinstance(value, np.ndarray):
            return value
        tifffile.imwrite(folder / f"{name}_{key}{n}.tif", value.astype("f4"), photometric="minisblack")
        return f"{name}_{key}{n}.tif"

    fields = [{key: saved(n, key, value) for key, value in e.items()} for n, e in enumerate(entries)]
    sections = {"orientation": {"method": "field"}, "input": {"fields": fields, **(given or {})}} | sections
    return run_job(folder, None, voxel_size=voxel_size, **sections)


def unit(degrees, rise=0):
    a, b = np.broadcast_arrays(np.radians(degrees), np.radians(rise))
    return np.stack([np.cos(a) * np.cos(b), np.sin(a) * np.cos(b), np.sin(b)], -1)


def stored(result, name="directions"):
    return result.image(name)[...]


def crossing(side=48):
    """A band along x and one along y. Where they cross, either may come first."""
    y, x = np.indices((side, side))
    across, down = abs(y - side / 2) < 8, abs(x - side / 2) < 8
    swap = np.random.default_rng(0).random(x.shape) < 0.5
    first = np.where(across & down, 90.0 * swap, np.where(across, 0, np.where(down, 90, -1)))
    return {"angle": first, "no_data": -1}, {"angle": np.where(across & down, 90 - first, -1), "no_data": -1}


def test_angles_and_inclinations_give_their_axis_and_no_data_gives_none(tmp_path):
    turn, rise = np.random.default_rng(0).uniform((0, -80), (180, 80), (2, 20, 24, 2)).transpose(3, 0, 1, 2)
    missing = turn < 30
    entry = {
        "angle": np.where(missing, -1, turn),
        "inclination": rise,
        "angles": {"mirrored": True, "offset": 10},
    }
    result = run_fields(tmp_path, entry, given={"padding": -1})
    truth = unit(10 - turn, rise)
    assert angles(stored(result), truth)[~missing].max() < 0.01
    assert np.array_equal(result.maps["mask"][...] == 0, missing) and not stored(result)[missing].any()
    from_maps = unit(result.maps["in_plane"][...], result.maps["through_plane"][...])
    assert angles(from_maps, truth)[~missing].max() < 0.02
    assert not result.summary["warnings"]


def test_weights_shape_the_fod_and_leave_its_integral_the_density(tmp_path):
    random = np.random.default_rng(1)
    turns, weights = random.uniform(0, 180, (2, 8, 8)), random.uniform(0, 1e-4, (2, 8, 8))
    weights[:, :2] = weights[0, 3] = 0
    entries = ({"angle": a, "weight": w} for a, w in zip(turns, weights, strict=True))
    result = run_fields(tmp_path, *entries, fod={"cell": "8 vox"})
    expected = np.tensordot(weights, harmonics.basis(unit(turns), 8), 3) / weights.sum() * 0.75
    np.testing.assert_allclose(stored(result, "fod")[0, 0, 0], expected, atol=2e-4)
    assert result.maps["density"][...].item() == 0.75


@pytest.mark.parametrize("algorithm", ["fact", "runge_kutta"])
def test_streamlines_keep_their_course_through_a_crossing(tmp_path, algorithm):
    tracking = {"algorithm": algorithm, "seeds": {"spacing": "3 vox"}}
    result = run_fields(tmp_path, *crossing(), tracking=tracking)
    spans = np.sort([np.ptp(line[:, :2], axis=0) for line in result.streamlines])
    assert len(spans) > 100 and spans[:, 0].max() < 1 and spans[:, 1].min() > 450


def test_the_cut_never_shows_in_downsampled_crossing_fibres(tmp_path):
    noise = np.random.default_rng(2).normal(0, 3, (48, 48))
    entries = [
        entry | {"angle": np.where(entry["angle"] < 0, -1, entry["angle"] + noise)} for entry in crossing()
    ]
    given = {"downsample": 3, "crop": {"x": ["2 vox", "48 vox"]}}
    sections = {"given": given, "fod": {"cell": "4 vox"}, "tracking": {"seeds": {"spacing": "2 vox"}}}
    a, b = (run_fields(tmp_path, *entries, name=f"b{n}", execution={"block": n}, **sections) for n in (8, 64))
    assert_same(a, b)
    middle = stored(a, "fibres")[0, 7:9, 7:9].reshape(4, 2, 3)
    assert a.maps["mask"].shape == (1, 16, 16)
    assert max(angles(middle, axis).min(1).max() for axis in np.eye(3)[:2]) < 4


def test_sheared_coronal_sections_lie_where_their_files_say_with_their_angles_turned(tmp_path):
    turn = np.random.default_rng(3).uniform(0, 180, (2, 14, 1, 10)).astype("f4")
    affines = [SHEARED, SHEARED @ nibabel.affines.from_matvec(np.eye(3), (0, -1.5, 0))]
    for k, affine in enumerate(affines):
        nibabel.save(nibabel.Nifti1Image(turn[k], affine), tmp_path / f"s{k}.nii.gz")
    run_fields(tmp_path, {"angle": "s*.nii.gz"}, voxel_size=None, fod={"cell": "1 vox"}, exports=["nifti"])
    image = nibabel.load(tmp_path / "out/exports/directions.nii.gz")
    vectors, sides = image.get_fdata(), np.linalg.norm(SHEARED[:3, :3], axis=0)
    fod = np.moveaxis(nibabel.load(tmp_path / "out/exports/fod.nii.gz").get_fdata(), -1, 0)
    peaks = np.moveaxis(find_peaks(fod.astype("f4")).directions[0], 0, -1)
    assert image.shape == (14, 10, 2, 3)
    for k, affine in enumerate(affines):
        np.testing.assert_allclose(image.affine @ (13, 9, k, 1), affine @ (13, 0, 9, 1), atol=1e-4)
        truth = unit(turn[k, :, 0])[..., [0, 2, 1]] @ (affine[:3, :3] / sides).T
        assert angles(vectors[:, :, k], truth).max() < 0.01 and angles(peaks[:, :, k], truth).max() < 2
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=-1), 1, atol=1e-3)


@pytest.mark.parametrize("frame", ["voxel", "world", "fsl"])
@pytest.mark.parametrize("shape", [(5, 6, 4), (5, 1, 4)])
def test_vectors_of_any_frame_point_the_same_way_in_the_world(tmp_path, frame, shape):
    rotation = np.array([[0, -1, 0], [0.8, 0, -0.6], [0.6, 0, 0.8]])
    world = np.random.default_rng(4).normal(size=(*shape, 3))
    given = {"world": world, "voxel": world @ rotation, "fsl": world @ rotation * (-1, 1, 1)}[frame]
    nibabel.save(nibabel.Nifti1Image(given, nibabel.affines.from_matvec(rotation)), tmp_path / "v.nii.gz")
    entry = {"vectors": {"path": "v.nii.gz", "frame": frame}}
    run_fields(tmp_path, entry, voxel_size=None, exports=["nifti"])
    found = nibabel.load(tmp_path / "out/exports/directions.nii.gz").get_fdata()
    assert angles(found.squeeze(), world.squeeze()).max() < 0.01


RANDOM = np.random.default_rng(5).uniform(0, 180, (30, 30))


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"angle": np.where(RANDOM < 20, -1, RANDOM)}, "no_data: -1"),
        ({"angle": np.where(RANDOM < 40, 0, RANDOM)}, "no_data: 0"),
        ({"angle": RANDOM, "inclination": RANDOM / 2}, "never negative"),
        ({"angle": RANDOM, "inclination": np.radians(RANDOM - 90)}, "looks like radians"),
        ({"vectors": abs(unit(RANDOM, 20))}, "lost its signs"),
    ],
)
def test_values_that_look_misread_are_warned_of(tmp_path, entry, words):
    assert any(words in warning for warning in run_fields(tmp_path, entry).summary["warnings"])


@pytest.mark.parametrize(
    ("entries", "given", "words"),
    [
        ([{"angle": RANDOM}] * 4, {}, "at most 3"),
        ([{"angle": RANDOM}, {"angle": RANDOM, "weight": RANDOM}], {}, "weight for some fibres only"),
        ([{"angle": RANDOM, "weight": RANDOM[1:]}], {}, "has shape"),
        ([{"angle": RANDOM, "inclination": RANDOM}], {}, "more than a right angle"),
        ([{"angle": np.radians(RANDOM)}], {}, "looks like radians"),
        ([{"angle": RANDOM[:, None]}], {}, "axes: yzx"),
        ([{"vectors": RANDOM}], {}, "components"),
        ([{"angle": RANDOM}], {"denoise": "1 vox"}, "does not apply to ready fields"),
        ([{"angle": RANDOM}], {"rotation_axis": {"y": "1 vox", "x": "1 vox"}}, "does not apply"),
        ([{"angle": RANDOM}], {"level": 1}, "level"),
    ],
)
def test_bad_input_is_refused(tmp_path, entries, given, words):
    with pytest.raises(fbdist.InputError, match=words):
        run_fields(tmp_path, *entries, given=given)


def test_scattered_light_has_two_peaks_where_its_authors_mark_a_crossing(tmp_path):
    folder = sample("scattered-light")
    entries = [
        {"angle": str(folder / f"cluster_dir_{n}.tiff"), "no_data": -1, "angles": {"mirrored": True}}
        for n in (1, 2, 3)
    ]
    tracking = {"algorithm": "fod_deterministic", "seeds": {"spacing": "2 vox"}}
    result = run_fields(tmp_path, *entries, fod={"cell": "4 vox"}, tracking=tracking)
    crossed, single = (
        tifffile.imread(folder / f"cluster_{name}_mask.tiff") > 0 for name in ("crossing", "flat")
    )
    second = find_peaks(np.moveaxis(result.fod[...], -1, 0), flat=True).amplitudes[1, 0] > 0
    in_crossing, in_bundle = (mask.reshape(31, 4, 41, 4).mean((1, 3)) > 0.7 for mask in (crossed, single))
    assert second[in_crossing].mean() > 0.95 and second[in_bundle].mean() < 0.05
    through = []
    for line in result.streamlines:
        x, y = np.rint(line[:, :2].T / 10).astype(int)
        inside, outside = (
            np.flatnonzero(crossed[y, x] & in_crossing[y // 4, x // 4]),
            np.flatnonzero(single[y, x]),
        )
        if len(inside) > 30 and len(outside) and outside[0] < inside[0] and outside[-1] > inside[-1]:
            through.append(np.sign(np.prod((line[inside[-1]] - line[inside[0]])[:2])))
    print(in_crossing.sum(), second[in_crossing].mean(), in_bundle.sum(), second[in_bundle].mean())
    print("through the crossing along either diagonal:", through.count(1), through.count(-1))
    assert min(through.count(1), through.count(-1)) > 10
