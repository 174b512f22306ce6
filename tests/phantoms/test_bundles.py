import numpy as np
import pytest
import zarr
from scipy import ndimage
from support import angles, cli
from support.tensor import reference

from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.phantoms import bundles
from fbdist.phantoms.render import normal_noise


@pytest.mark.parametrize("name", ["straight", "helix", "crossing", "fan", "fornix"])
def test_the_reference_tensor_finds_a_phantoms_truth(tmp_path, name):
    shape = "60,90,110" if name == "fornix" else "64"
    assert cli("phantom", name, tmp_path / "scan", "--shape", shape).status == 0
    scan = zarr.open_array(tmp_path / "scan/0", mode="r")[:]
    truth = np.moveaxis(zarr.open_array(tmp_path / "scan/truth.ome.zarr/0", mode="r")[:], 0, -1)
    inside = ndimage.binary_erosion(truth.any(-1), iterations=1 if name == "fornix" else 3)
    assert inside.sum() > 2000
    assert np.median(angles(reference(scan, 1, 2).directions, truth)[inside]) < (8 if name == "fornix" else 3)


def test_a_block_of_a_phantom_is_that_part_of_the_whole():
    grid, box = Grid((20, 30, 40), (2, 1, 1)), Box((3, 5, 7), (19, 22, 31))
    scene = bundles.scene_of(grid, [bundles.helix])
    assert np.allclose(scene(box)[0], scene(grid.box)[0][box.slices], atol=1e-5)
    noise = normal_noise(grid.box, grid.shape, 1)
    assert np.array_equal(normal_noise(box, grid.shape, 1), noise[box.slices])
    assert abs(noise.mean()) < 0.02 and abs(noise.std() - 1) < 0.02


def test_a_phantom_overwrites_nothing_and_suggests_a_name(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert cli("phantom", "helix", tmp_path).status == 2
    assert 'Did you mean "helix"' in cli("phantom", "helical", tmp_path / "new").err
