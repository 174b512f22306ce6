"""FODs as glyphs over the scan."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fbdist.figures import colours
from fbdist.figures.colours import Pixels
from fbdist.figures.maps import Backdrop, title_of
from fbdist.figures.pyramid import Pyramid, bounds_um
from fbdist.figures.sheet import Canvas, Figure
from fbdist.figures.slices import Point, SliceView, affordable, orthogonal_views, read_plane
from fbdist.methods import harmonics

_CELLS_ACROSS, _FLAT_CELLS_ACROSS = 10, 24
_AZIMUTHS, _ELEVATIONS = 90, 13


def glyph_figure(fod: Pyramid, scan: Pyramid | None, focus: Point, one_plane: bool, flat: bool) -> Figure:
    grid = fod.grid
    side_um = (_FLAT_CELLS_ACROSS if one_plane else _CELLS_ACROSS) * max(grid.voxel_um[1:])
    views = orthogonal_views(grid, focus, one_plane, side_um, voxel_pixels=42)
    # Through the centres of cells, and from edge to edge of them.
    corner, cell = bounds_um(grid)[0], np.array(grid.voxel_um)
    low = corner + np.floor((views[0].low - corner) / cell + 1e-6) * cell
    high = low + np.round((views[0].high - views[0].low) / cell).clip(1) * cell
    focus = corner + (np.floor((focus - corner) / cell).clip(0, np.subtract(grid.shape, 1)) + 0.5) * cell
    views = [replace(view, low=low, high=high, focus=focus) for view in views]

    backdrop = Backdrop.of(scan if scan and affordable(scan, views) else None, views)
    panels = [_panel(fod, view, under, flat) for view, under in zip(views, backdrop.panels, strict=True)]
    title = f"{title_of(fod.name)} glyphs"
    sheet = Canvas.of_views(title, panels, views)
    sheet.direction_key(flat)
    return Figure(fod.name, f"{title}: one per cell, and smaller where a cell holds less fibre", sheet.png())


def _outlines(
    coefficients: NDArray[np.float32], view: SliceView, flat: bool
) -> tuple[NDArray[np.float32], Pixels]:
    """The radius and colour (cell, azimuth) of each FOD's silhouette, seen along the view's normal."""
    azimuth = (np.arange(_AZIMUTHS)[:, None] + 0.5) * np.pi / _AZIMUTHS
    elevation = np.radians(np.linspace(-75, 75, _ELEVATIONS))
    zyx = np.empty((3, _AZIMUTHS, _ELEVATIONS))
    zyx[view.axes[0]], zyx[view.axes[1]] = np.cos(elevation) * [np.sin(azimuth), np.cos(azimuth)]
    zyx[view.normal] = np.sin(elevation)
    xyz = zyx[::-1]
    basis = harmonics.basis(np.moveaxis(xyz, 0, -1), harmonics.lmax_of(coefficients.shape[1]))
    amplitude = np.einsum("ck,aek->cae", coefficients, basis.astype(np.float32))
    peak = amplitude.max((1, 2), initial=1e-30)
    # The cube root keeps the glyphs of sparse cells legible beside those of full ones.
    size = np.cbrt(peak / peak.max()) / peak
    reach = amplitude * np.cos(elevation).astype(np.float32)
    colour = colours.direction_colour(xyz, flat)[np.arange(_AZIMUTHS), reach.argmax(2)]
    return reach.max(2) * size[:, None], colour


def _panel(fod: Pyramid, view: SliceView, scan: Pixels | None, flat: bool) -> Pixels:
    grid, box = fod.grid, view.box(fod.grid)
    cells = np.nan_to_num(fod.decoded(read_plane(fod.levels[0], box, view.normal)))
    radius, colour = _outlines(cells.reshape(len(cells), -1).T, view, flat)

    index, offsets = view.indices(grid), []
    for axis, count in zip(view.axes, view.shape, strict=True):
        cell_pixels = count / box.shape[axis]
        index[axis] = index[axis] - box.start[axis]
        offsets.append((np.arange(count) + 0.5 - (index[axis] + 0.5) * cell_pixels).astype(np.float32))
    cell = index[view.axes[0]][:, None] * cells.shape[2] + index[view.axes[1]]
    down, across = offsets[0][:, None], offsets[1]
    azimuth = (np.arctan2(down, across) * (_AZIMUTHS / np.pi) + _AZIMUTHS).astype(np.int64) % _AZIMUTHS
    largest = 0.5 * min(grid.voxel_um[axis] for axis in view.axes) / view.pixel_um
    distance, edge = np.hypot(down, across), radius[cell, azimuth] * np.float32(largest)

    panel = np.zeros((*view.shape, 3), np.uint8)
    if scan is not None:
        panel[:] = (scan >> 1)[..., None]
    inside = (edge + 0.5 > distance) & (edge > 0.5)
    cover = (edge[inside] + 0.5 - distance[inside]).clip(0, 1)[:, None]
    light = (0.7 + 0.45 * distance[inside] / edge[inside])[:, None]
    lit = (colour[cell[inside], azimuth[inside]] * light + 20).clip(0, 255)
    panel[inside] = cover * lit + (1 - cover) * panel[inside]
    return panel
