import numpy as np
import pytest
from scipy import ndimage
from support import texture

from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import applied, centres
from fbdist.methods.alignment.volumes import Image, register


def egg(side):
    z, y, x = np.indices((side,) * 3) / side - 0.5
    inside = np.sqrt((x / 0.45) ** 2 + (y / 0.36) ** 2 + (z / (0.3 + 0.15 * x)) ** 2) < 1
    return inside, texture(inside.shape, 1, side / 14) / 255


def test_a_mirrored_scan_of_inverse_contrast_on_a_bright_ground_is_found():
    inside, pattern = egg(48)
    mri = (inside * (0.4 + pattern)).reshape(24, 2, 24, 2, 24, 2).mean((1, 3, 5))
    scan = np.where(inside, 0.7 * pattern**2, 1).transpose(1, 2, 0)[::-1]
    mri_grid, scan_grid = Grid(mri.shape, (200, 200, 200), (50, 50, 50)), Grid(scan.shape, (100, 100, 100))
    found = register(Image(mri, mri_grid), Image(scan, scan_grid), np.eye(4), "rigid", True, None)
    x, y, z = (points := centres(mri_grid)[mri > 0]).T
    assert np.abs(found.transform.to_scan(points) - np.c_[z, x, 4700 - y]).max() < 100
    assert found.mirror_ratio > 1.1


@pytest.mark.parametrize("method", ["rigid", "affine"])
def test_a_small_field_of_view_is_refined_from_where_the_headers_put_it(method):
    whole = texture((40, 40, 40), 2, 2)
    mri_grid, part_grid = (
        Grid(whole.shape, (100, 100, 100)),
        Grid((32, 32, 32), (50, 50, 50), (1200, 900, 1000)),
    )
    true = np.array([[0.995, -0.0998, 0, 250], [0.0998, 0.995, 0, -100], [0, 0, 1, 120], [0, 0, 0, 1]])
    points = applied(np.linalg.inv(true), centres(part_grid))
    part = ndimage.map_coordinates(whole, np.moveaxis(points[..., ::-1], -1, 0) / 100)
    found = register(Image(whole, mri_grid), Image(part, part_grid), np.eye(4), method, False, None)
    assert np.abs(found.transform.to_reference(centres(part_grid)) - points).max() < 50
