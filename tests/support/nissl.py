"""Nissl phantoms and jobs for tests. Pixels are 1 um."""

from unittest import mock

import numpy as np

from fbdist.engine.stage import Stage
from fbdist.geometry.grid import Grid
from fbdist.methods.nissl.cells import find_cells, near_cells
from fbdist.methods.nissl.godf import measure_tiles
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.methods.tensor.volume import orient
from fbdist.modalities.nissl import steps
from fbdist.phantoms.nissl import StainedSection, gyrus, straight
from support import run_job, save_zarr


def white_matter_image(shape, *angles, seed=0):
    grid = Grid((1, *shape), (1, 1, 1))
    return StainedSection(grid, straight(*angles), seed).image(grid.box)


def gyrus_section(shape, seed=0):
    """The image, and the truth at its pixels."""
    grid = Grid((1, *shape), (1, 1, 1))
    section = StainedSection(grid, gyrus(grid), seed)
    return section.image(grid.box), section.truth(grid.box)


def tiles_of(image, tile=200):
    """The paper's method on an image that is all tissue, without a job."""
    near = near_cells(find_cells(image, np.ones(image.shape, bool), dark=True), (15, 15))
    directions = orient(image[None], Scale(0, 15), Normalisation(), stored=True)[:3, 0] * near
    return measure_tiles(directions, (tile, tile), (15, 15))


class NoFigures(Stage):
    name = "no_figures"

    def __init__(self, *_):
        pass

    def process(self, payload):
        pass


def run_nissl(folder, scan, cell="200 um", orientation=None, name="out", draw=False, **options):
    """Drawing takes most of the time of a small run, so it is left out unless asked for."""
    if isinstance(scan, np.ndarray):
        scan = save_zarr(folder / f"{name}-scan.zarr", scan[None], 512)
    options |= {"orientation": {"method": "nissl"} | (orientation or {}), "fod": {"cell": cell}}
    with (
        mock.patch("fbdist.api.running.write_report"),
        mock.patch.object(steps, "Figures", steps.Figures if draw else NoFigures),
    ):
        return run_job(folder, scan, name=name, pyramids=False, **options)
