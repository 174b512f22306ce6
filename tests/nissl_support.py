"""Nissl phantoms and jobs for tests. Pixels are 1 um."""

import numpy as np
from support import run_job

from fbdist.geometry.grid import Grid
from fbdist.methods.nissl.cells import find_cells, near_cells
from fbdist.methods.nissl.godf import measure_tiles
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.levels import Levels
from fbdist.methods.tensor.volume import orient
from fbdist.phantoms.nissl import Section, gyrus, straight


def white_matter_image(shape, *angles, seed=0):
    grid = Grid((1, *shape), (1, 1, 1))
    return Section(grid, straight(*angles), seed).image(grid.box)


def gyrus_section(shape, seed=0):
    """The image, and the truth at its pixels."""
    grid = Grid((1, *shape), (1, 1, 1))
    section = Section(grid, gyrus(grid), seed)
    return section.image(grid.box), section.truth(grid.box)


def tiles_of(image, tile=200):
    """The paper's method on an image that is all tissue, without a job."""
    near = near_cells(find_cells(image, np.ones(image.shape, bool), dark=True), (15, 15))
    directions = orient(image[None], Scale(0, 15), Levels(), stored=True)[:3, 0] * near
    return measure_tiles(directions, (tile, tile), (15, 15))


def run_nissl(folder, scan, cell="200 um", orientation=None, **options):
    if isinstance(scan, np.ndarray) and scan.ndim == 2:
        scan = scan[None]
    orientation = {"method": "nissl"} | (orientation or {})
    return run_job(folder, scan, orientation=orientation, fod={"cell": cell}, pyramids=False, **options)
