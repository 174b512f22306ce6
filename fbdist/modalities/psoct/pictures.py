"""Reading a view's birefringence for registration: a whole section coarsely, or a part of it in full."""

import numpy as np

from fbdist.geometry.box import Box, Shape
from fbdist.methods import binning
from fbdist.methods.planar.affine import Textures, pyramid
from fbdist.methods.planar.raster import Places, Raster, box_under
from fbdist.modalities.psoct.maps import Maps

#: The longest side of an overview. Larger sections are refined piece by piece.
OVERVIEW_SIDE = 1280
#: Parts start on multiples of this, which suits every level and cell that they are used at.
MARGIN = 64
_PIECE = 1024


def overview_step(shape: Shape) -> int:
    return binning.overview_step(shape, OVERVIEW_SIDE)


def registration_bytes(shape: Shape) -> int:
    step = overview_step(shape)
    return 100 * Box.of((1, *shape[1:])).coarsened((1, step, step)).size + (step > 1) * 64 * _PIECE**2


def part(maps: Maps, box: Box) -> Raster:
    return Raster(maps.read(box)[0], 1, box.start[1:])


def overview(maps: Maps, section: int) -> Raster:
    step = overview_step(maps.shape)
    image = binning.binned_plane(lambda box: maps.read(box)[0], maps.shape, section, step)
    image[maps.shape[1] // step :] = image[:, maps.shape[2] // step :] = np.nan
    return Raster(image[None], step)


def part_pyramid(fixed: Raster, moving: Maps, section: int, places: Places) -> list[Textures]:
    """The levels finer than the overview, for a part that lies near `places` in the moving view."""
    factor = 1, MARGIN, MARGIN
    box = box_under(places, section, moving.shape).grown((0, MARGIN // 4, MARGIN // 4))
    box = box.coarsened(factor).scaled(factor).clipped(Box.of(moving.shape))
    return pyramid(fixed, part(moving, box), min(8, overview_step(moving.shape) // 2))
