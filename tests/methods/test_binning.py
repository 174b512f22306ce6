import numpy as np
import pytest

from fbdist.geometry.box import Box
from fbdist.methods.binning import spread_over


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.float32])
@pytest.mark.parametrize("cell", [(2, 2, 2), (1, 3, 3), (2, 1, 4), (1, 8, 8)])
def test_each_voxel_gets_the_value_of_its_cell(dtype, cell):
    values = np.random.default_rng(0).integers(-2, 3, (12, 12, 12)).astype(dtype)
    box, whole = Box((1, 3, 5), (9, 10, 23)), np.kron(values, np.ones(cell, dtype))
    assert np.array_equal(spread_over(values[box.coarsened(cell).slices], cell, box), whole[box.slices])
