import numpy as np
import pytest
import tifffile
from scipy import ndimage
from support import angles, assert_same, cli, run_job, write_job
from support.tissue import sparse_axons

RIDGE = {"orientation": {"method": "ridge"}, "pyramids": False}


@pytest.mark.parametrize("shape", [(40, 50, 70), (1, 200, 200)])
def test_lone_axons_get_their_direction_and_the_ground_none_at_any_block_size(tmp_path, shape):
    scene, job = sparse_axons(shape, count=8), RIDGE | {"tracking": {"seeds": {"count": 100}}}
    result = run_job(tmp_path, scene.scan, **job)
    mask = result.maps["mask"][...] > 0
    assert (
        mask[scene.fibre].mean() > 0.95
        and mask[~ndimage.maximum_filter(scene.truth.any(-1), 7)].mean() < 2e-3
    )
    assert np.median(angles(result.directions[...], scene.truth)[scene.fibre]) < 3
    assert_same(result, run_job(tmp_path, scene.scan, name="cut", execution={"block": 27}, **job))
    assert "Frangi" in (tmp_path / "out/report.html").read_text() and not result.summary["warnings"]


def test_it_is_the_eigenvector_of_scipys_hessian_on_long_voxels(tmp_path):
    scan = -sparse_axons(width=3, count=5).scan[::2] * 1e-9
    job = {"method": "ridge", "scales": ["3 um"], "fibres": "dark"}
    result = run_job(tmp_path, scan, voxel_size={"z": "2 um", "y": "1 um", "x": "1 um"}, orientation=job)
    mask, orders, sides = result.maps["mask"][...] > 0, np.eye(3, dtype=int)[::-1], (1, 1, 2)
    centred = scan.astype(float) - np.median(scan)
    hessian = [
        [
            ndimage.gaussian_filter(centred, (1.5, 3, 3), a + b, mode="nearest")[mask] / (p * q)
            for b, q in zip(orders, sides, strict=True)
        ]
        for a, p in zip(orders, sides, strict=True)
    ]
    theirs = np.linalg.eigh(np.moveaxis(hessian, -1, 0))[1][:, :, 0]
    assert mask.sum() > 1000 and np.quantile(angles(result.directions[...][mask], theirs), 0.99) < 0.5


def test_each_axon_takes_the_scale_of_its_width_and_contrast_drops_the_faint(tmp_path):
    z, y, _ = np.ogrid[:32, :80, :1]
    tubes = [
        a * np.exp(-((z - 16) ** 2 + (y - at) ** 2) / (2 * w**2))
        for a, at, w in ((100, 12, 1), (100, 40, 3), (10, 68, 1))
    ]
    scan, job = np.tile(sum(tubes), 20).astype(np.float32), {"method": "ridge", "scales": ["1 vox", "3 vox"]}
    result = run_job(tmp_path, scan, orientation=job | {"contrast": 50})
    assert [result.maps[name][...][16, [12, 40, 68], 9].tolist() for name in ("scale", "mask")] == [
        [0, 1, 0],
        [1, 1, 0],
    ]


def test_a_channel_of_cell_bodies_is_left_out(tmp_path):
    scene = sparse_axons(somata=5, count=30)
    channels = np.stack([50 + 500 * scene.obstacles, scene.scan], 1).astype(np.uint16)
    tifffile.imwrite(tmp_path / "two.tif", channels, imagej=True, metadata={"axes": "ZCYX"})
    given, near = {"input": {"channel": 1}}, ndimage.distance_transform_edt(~scene.obstacles) <= 2
    plain = run_job(tmp_path, tmp_path / "two.tif", **given, **RIDGE).maps["mask"][...] > 0
    job = {"method": "ridge", "cell_bodies": {"channel": 0}}
    ours = run_job(tmp_path, tmp_path / "two.tif", **given, orientation=job).maps["mask"][...] > 0
    assert plain[near].any() and np.array_equal(ours, plain & ~near)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"scales": ["5 nm"]}, "orientation.scales.0"),
        ({"cell_bodies": {}}, "channel or a path"),
        ({"rho": "1 vox"}, "no such key"),
    ],
)
def test_bad_keys_are_refused(tmp_path, keys, words):
    outcome = cli(
        "plan", write_job(tmp_path, np.zeros((9, 9, 9), "u1"), orientation={"method": "ridge"} | keys)
    )
    assert outcome.status == 2 and words in outcome.err
