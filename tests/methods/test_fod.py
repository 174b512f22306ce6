import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.shm import real_sh_tournier

from fbdist.geometry.tiling import Tiling
from fbdist.methods.field import stored_directions, unit_directions
from fbdist.methods.fod import cell_fods


def random_field(shape):
    random = np.random.default_rng(1)
    vectors = random.normal(size=(3, *shape)) + np.reshape([2, -1, 1], (3, 1, 1, 1))
    return stored_directions(vectors / np.linalg.norm(vectors, axis=0) * (random.random(shape) < 0.6))


@pytest.mark.parametrize(
    ("lmax", "cell"), [(0, (4, 4, 4)), (4, (1, 2, 3)), (8, (14, 19, 21)), (16, (5, 7, 17))]
)
def test_a_cell_holds_the_mean_of_dipys_harmonics_over_its_voxels(lmax, cell):
    stored = random_field((15, 20, 23))
    directions = unit_directions(stored)
    fibre = directions.any(-1)
    sphere = Sphere(xyz=directions[fibre].astype(np.float64))
    values = np.zeros((*fibre.shape, (lmax + 1) * (lmax + 2) // 2))
    values[fibre] = real_sh_tournier(lmax, sphere.theta, sphere.phi, legacy=False)[0]

    fod, density = cell_fods(stored, cell, lmax)
    for index, box in zip(np.ndindex(density.shape), Tiling(fibre.shape, cell), strict=True):
        assert np.abs(fod[(slice(None), *index)] - values[box.slices].mean((0, 1, 2))).max() < 1e-5
        assert density[index] == np.float32(fibre[box.slices].mean())
    assert np.allclose(fod[0] * np.sqrt(4 * np.pi), density)


def test_a_cells_bits_do_not_depend_on_its_neighbours():
    stored = random_field((15, 20, 23))
    whole, _ = cell_fods(stored, (5, 5, 5), 8)
    part, _ = cell_fods(stored[:, 5:10, 10:, 15:], (5, 5, 5), 8)
    assert part.tobytes() == whole[:, 1:2, 2:, 3:].tobytes()
