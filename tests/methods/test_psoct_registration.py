import numpy as np
import pytest
from scipy import ndimage
from support.psoct import warped_views

from fbdist.methods.planar import affine, deformable
from fbdist.methods.planar.raster import Raster, mapped


def undo(degrees, ripple, bends):
    """The error in pixels, and in the turn, inside the part that both views see."""
    (fixed, moving), _, (shifts, turn) = warped_views((240, 300), degrees, ripple)
    levels = affine.pyramid(Raster(fixed[0][None]), Raster(moving[0][None]))
    found = deformable.shifts_of(affine.register(levels, affine.AFFINE, 1), deformable.lattice(levels[-1][0]))
    found = deformable.deform(levels, found)[0] if bends else found
    moves = deformable.with_turn(found, 1).at(Raster(fixed[0][None]).places, extend=True)[:, 40:-40, 40:-40]
    error = np.hypot(*(moves[:2] - shifts[:, 40:-40, 40:-40]))
    return np.median(error), np.median(abs(moves[2] - turn[40:-40, 40:-40]))


@pytest.mark.parametrize(("degrees", "ripple"), [(-17, 0), (-8, 6)])
def test_a_known_warp_is_undone(degrees, ripple):
    pixels, turn = undo(degrees, ripple, bends=ripple > 0)
    assert pixels < 0.2 and turn < (0.5 if ripple else 0.05)


def test_blank_images_are_left_where_they_are():
    blank = Raster(np.zeros((1, 70, 90), np.float32))
    levels = affine.pyramid(blank, blank.holding(blank.values * np.nan))
    matrix = affine.register(levels, affine.AFFINE, 1)
    assert np.array_equal(matrix, np.eye(3))
    assert not deformable.deform(levels, deformable.lattice(blank))[0].values.any()


def test_a_raster_interpolates_as_scipy_does():
    image = np.random.default_rng(0).random((1, 20, 30), np.float32)
    places = mapped(Raster(image).places, np.array([[0.8, 0.1, 1.3], [-0.05, 0.9, 1.6], [0, 0, 1]]))
    assert np.allclose(
        Raster(image).at(places)[0], ndimage.map_coordinates(image[0], places, order=1), atol=1e-6
    )
