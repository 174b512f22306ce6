import numpy as np
import zarr
from scipy import ndimage
from support import angles, cli
from support.tensor import reference

from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.phantoms.axons import Axons
from fbdist.phantoms.options import Tissue


def test_the_reference_tensor_finds_the_axons_away_from_obstacles(tmp_path):
    assert cli("phantom", "axons", tmp_path / "scan", "--shape", "48,64,96", "--obstacles", 0.02).status == 0
    scan = zarr.open_array(tmp_path / "scan/0", mode="r")[:]
    truth = np.moveaxis(zarr.open_array(tmp_path / "scan/truth.ome.zarr/0", mode="r")[:], 0, -1)
    inside = ndimage.binary_erosion(truth.any(-1), iterations=7)
    assert inside.sum() > 2000
    assert np.median(angles(reference(scan, 1, 2).directions, truth)[inside]) < 3


def test_obstacles_take_their_share_and_a_block_is_part_of_the_whole():
    axons, box = Axons(Grid((64, 96, 128), (1, 1, 1)), Tissue(crossing=60)), Box((3, 5, 7), (39, 62, 51))
    assert 0.055 < (axons.obstacle_depth(axons.grid.box) > 0).mean() < 0.085
    assert np.allclose(axons.scene(box)[0], axons.scene(axons.grid.box)[0][box.slices], atol=1e-4)


def test_only_axons_have_cells(tmp_path):
    assert 'Use "axons"' in cli("phantom", "helix", tmp_path / "new", "--obstacles", 0.1).err
