import numpy as np
import tifffile
import zarr
from ome_zarr_models.v05.image import Image
from support import angles, computed, run_job, texture
from support.scan import placement, stored

from fbdist.geometry.grid import Grid
from fbdist.methods.halving import halve
from fbdist.stages.pyramids import pyramid_factors

FAST = {"orientation": {"sigma": "1 vox", "rho": "1 vox"}}


def test_pyramids_are_valid_ome_zarr_and_owe_nothing_to_the_block(tmp_path):
    volume = texture((6, 21, 1100)).astype(np.uint8)
    tifffile.imwrite(tmp_path / "scan.tif", volume)
    for name, block in (("one", 2048), ("many", 80)):
        run_job(tmp_path, tmp_path / "scan.tif", name=name, execution={"block": block}, **FAST)
    for name in ("volume", "directions", "fa", "mask"):
        image = Image.from_zarr(zarr.open_group(str(tmp_path / f"many/{name}.ome.zarr"), mode="r"))
        assert len(image.attributes.ome.multiscales[0].datasets) == 6
        for level in range(6):
            one = stored(tmp_path / "one", name, level)
            assert one.any() and np.array_equal(one, stored(tmp_path / "many", name, level))
    means = volume[:, :20].reshape(3, 2, 10, 2, 550, 2).mean(axis=(1, 3, 5))
    assert np.array_equal(stored(tmp_path / "one", "volume", 1)[:, :10], np.rint(means))
    assert placement(tmp_path / "one", "fa", 2) == ((4, 4, 4), (1.5, 1.5, 1.5))
    again = run_job(tmp_path, tmp_path / "scan.tif", name="one", mask={"min_fa": 0.1}, **FAST)
    assert "pyramid_orientation" in computed(again) and "pyramid_ingest" not in computed(again)


def test_directions_are_reduced_as_axes():
    random = np.random.default_rng(0)
    vectors = random.normal(size=(4, 1, 5, 1, 6, 1, 3)) * 4 + random.normal(size=(4, 2, 5, 2, 6, 2, 3))
    vectors *= random.choice([-1, 1], (4, 2, 5, 2, 6, 2, 1)) / np.linalg.norm(vectors, axis=-1, keepdims=True)
    vectors[:, 0, :, 0, :, 0] = vectors[0, :, 0, :, 0] = 0
    fine = np.rint(np.moveaxis(vectors.reshape(8, 10, 12, 3), -1, 0) * 32767).astype(np.int16)
    coarse = np.moveaxis(halve(fine, (2, 2, 2), "axis"), 0, -1).reshape(-1, 3) / 32767
    expected = np.linalg.eigh(np.einsum("kajbicp,kajbicq->kjipq", vectors, vectors))[1][..., 2].reshape(-1, 3)
    assert not coarse[0].any() and np.allclose(np.linalg.norm(coarse[1:], axis=1), 1, atol=1e-4)
    assert np.percentile(angles(coarse, expected)[1:], 90) < 0.1


def test_labels_take_the_commonest_and_angles_wrap():
    labels = np.array([[[9, 9, 0, 0, 5], [1, 200, 7, 7, 5]]], np.uint8)
    assert halve(labels, (1, 2, 2), "label").tolist() == [[[9, 7, 5]]]
    degrees = np.array([[[88, -86, 10, np.nan, np.nan]]], np.float32)
    assert np.allclose(halve(degrees, (1, 1, 2), "angle"), [[[-89, 10, np.nan]]], atol=1e-3, equal_nan=True)


def test_coarse_axes_wait_and_sections_stay_apart():
    assert pyramid_factors(Grid((100, 400, 400), (4, 1, 1))) == [(1, 2, 2), (1, 2, 2), (2, 2, 2)]
    assert pyramid_factors(Grid((100, 1000, 1000), (1, 1, 1)), flat=True) == [(1, 2, 2)] * 2
    assert pyramid_factors(Grid((64, 64, 64), (1, 1, 1))) == []
