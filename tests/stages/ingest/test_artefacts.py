import nibabel
import numpy as np
import pytest
from scipy import ndimage
from support import angles, cli, fibres, run_job, texture
from support.scan import stored

FAST = {"orientation": {"sigma": "1 vox", "rho": "2 vox"}, "pyramids": False}
HALO, AXIS = 12, np.array([0.6, 0.3, 0.74])
Y, X = np.ogrid[:96, :96]
RADIUS = np.hypot(Y - 47.5, X - 47.5)


@pytest.mark.parametrize(
    ("outside", "given"),
    [(0, {}), (np.nan, {}), (-7, {"padding": -7}), ("noise", {"field_of_view": "90 vox"})],
)
def test_padding_and_the_rim_yield_no_fibres(outside, given, tmp_path):
    clean = fibres((12, 96, 96), AXIS)
    volume = np.where(
        RADIUS <= 45, clean, texture(clean.shape) if outside == "noise" else np.float32(outside)
    )
    found = run_job(tmp_path, volume, input=given, **FAST).directions[...]
    reference = run_job(tmp_path, clean, name="clean", **FAST).directions[...]
    has_fibre = found.any(axis=-1)
    assert not has_fibre[:, RADIUS > 45 - HALO + 1].any() and has_fibre[:, RADIUS < 45 - 1.5 * HALO].all()
    assert angles(found, reference)[has_fibre].max() < 0.05


def test_padding_of_integers_owes_nothing_to_the_block_and_spares_lone_zeros(tmp_path):
    volume = np.pad(fibres((10, 60, 70), AXIS).astype(np.uint8), ((0, 0), (5, 3), (4, 9)))
    volume[:, 35, 39:41] = 0
    one, many = (run_job(tmp_path, volume, name=f"b{n}", execution={"block": n}, **FAST) for n in (256, 17))
    assert one.directions[...].tobytes() == many.directions[...].tobytes()
    expected = np.zeros(volume.shape, bool)
    expected[:, 5 + HALO : 65 - HALO, 4 + HALO : 74 - HALO] = True
    assert np.array_equal(one.directions[...].any(axis=-1), expected)


@pytest.mark.parametrize("scene", ["soft tube", "solid tube", "ball", "thin bundle"])
def test_fibres_on_a_zero_background_are_not_taken_for_padding(scene, tmp_path):
    z, textured = np.arange(24)[:, None, None], fibres((24, 96, 96), (0, 0, 1))
    volume = {
        "soft tube": np.clip(40 - RADIUS, 0, None) + 0 * z,
        "solid tube": (RADIUS < 40) * 200.0 + 0 * z,
        "ball": textured * (np.hypot(RADIUS, 3 * (z - 12)) < 44),
        "thin bundle": textured * (RADIUS < 20),
    }[scene].astype(np.float32)
    default = run_job(tmp_path, volume, **FAST).directions[...]
    kept = run_job(tmp_path, volume, name="kept", input={"padding": "none"}, **FAST).directions[...]
    assert default.any() and np.array_equal(default, kept)


def _rings(shape, centre, alike_in_z):
    random, (y, x) = np.random.default_rng(5), np.ogrid[: shape[1], : shape[2]]
    radius = np.hypot(y - centre[0], x - centre[1])
    profiles = ndimage.gaussian_filter1d(random.normal(size=(1 if alike_in_z else shape[0], 200)), 0.7)
    return np.array([np.interp(radius, np.arange(200), profile) for profile in profiles / profiles.std()])


@pytest.mark.parametrize(("centre", "alike_in_z"), [(None, True), ((50.3, 71), False)])
def test_ring_suppression_removes_most_of_their_error_and_spares_a_clean_scan(centre, alike_in_z, tmp_path):
    clean = fibres((24, 128, 128), AXIS) + np.random.default_rng(1).normal(0, 4, (24, 128, 128))
    ringed = clean + 15 * _rings(clean.shape, centre or (63.5, 63.5), alike_in_z)
    given = {"rings": True, "rotation_axis": centre and {"y": f"{centre[0]} vox", "x": f"{centre[1]} um"}}

    def directions(name, volume, **options):
        return run_job(tmp_path, volume.astype(np.float32), name=name, **FAST, **options).directions[...]

    plain, spared = directions("a", clean), directions("b", clean, input=given)
    spoilt, mended = directions("c", ringed), directions("d", ringed, input=given)
    base, before, after = (angles(found, AXIS).mean() for found in (plain, spoilt, mended))
    removed, moved = (before - after) / (before - base), np.median(angles(plain, spared))
    print(f"rings: {base:.2f}° clean, {before:.2f}° ringed, {removed:.0%} removed, clean moved {moved:.3f}°")
    assert before > base + 2 and removed >= 0.8 and moved < 1
    assert np.array_equal(mended, directions("e", ringed, input=given, execution={"block": 56}))


def test_denoising_is_a_gaussian_in_physical_units(tmp_path):
    volume, voxel = texture((20, 40, 44), smoothing=0), {"z": "2 um", "y": "1 um", "x": "1 um"}
    run_job(
        tmp_path,
        volume,
        voxel_size=voxel,
        input={"denoise": "1.5 um", "store": True},
        execution={"block": 16},
        **FAST,
    )
    expected = ndimage.gaussian_filter(volume, (0.75, 1.5, 1.5), mode="nearest")
    assert np.array_equal(stored(tmp_path / "out", "volume"), expected)


def test_a_denoised_scan_is_read_and_exported_without_a_stored_copy(tmp_path):
    volume = texture((12, 30, 34), smoothing=0)
    result = run_job(tmp_path, volume, input={"denoise": "1 um"}, **FAST)
    expected = ndimage.gaussian_filter(volume, 1, mode="nearest")
    assert not (tmp_path / "out/volume.ome.zarr").exists()
    assert np.array_equal(result.image("volume")[2:9, 5:], expected[2:9, 5:])
    assert result.image("volume")[3:3].shape == (0, 30, 34)
    assert cli("export", tmp_path / "out", tmp_path / "scan.nii.gz", "--map", "volume").status == 0
    assert np.array_equal(nibabel.load(tmp_path / "scan.nii.gz").dataobj, expected.T)
