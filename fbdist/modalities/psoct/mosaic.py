"""A view that comes as tiles, as the stitcher takes them: each section is a mosaic of its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.methods.psoct.angles import doubled, halved
from fbdist.modalities.psoct.maps import EnFace, Maps, StoredMaps, StoreMaps
from fbdist.modalities.psoct.opening import OpenView
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.align import Layout
from fbdist.stages.ingest.filters import Filter
from fbdist.stages.ingest.mosaic import Mosaic, mosaic_grid, plan_stitching
from fbdist.stages.ingest.tiles import tile_names

#: In pixels. By default a tile is sought within half of its overlap, up to this.
_MOST_SEARCH = 64


class TilePile:
    """The sections of all tiles as one stack, padded with NaN to one size."""

    def __init__(self, tiles: Sequence[Maps]) -> None:
        self.slices = [(tile, k) for tile in tiles for k in range(tile.shape[0])]
        self.shape: Shape = three([len(self.slices), *(max(tile.shape[n] for tile in tiles) for n in (1, 2))])
        self.reads: Sequence[Item] = [item for tile in tiles for item in tile.reads]
        self.settings: Any = [tile.settings for tile in tiles]
        self.pixel_bytes = 8 + max(tile.pixel_bytes for tile in tiles)
        self.decoding_bytes = max(tile.decoding_bytes for tile in tiles)

    def read(self, box: Box) -> EnFace:
        out, (tile, section) = np.full((2, *box.shape), np.nan, np.float32), self.slices[box.start[0]]
        if (own := box.in_slice(section).clipped(Box.of(tile.shape))).size:
            out[:, :, : own.shape[1], : own.shape[2]] = tile.read(own)
        return out[0], out[1]


class PiledTile(Filter):
    """One slice of the pile: its birefringence, or with `as_axes` the form in which angles may be blended."""

    dtype = np.dtype(np.float32)

    def __init__(self, pile: StoredMaps, index: int, grid: Grid, as_axes: bool) -> None:
        self.pile, self.index, self.grid, self.as_axes = pile, index, grid, as_axes
        self.reads, self.settings = pile.reads if index == 0 else (), []

    def read(self, box: Box) -> NDArray[Any]:
        box = box.in_slice(self.index)
        return doubled(*self.pile.read(box)) if self.as_axes else self.pile.layers[0].read(box)

    def task_bytes(self, block: Shape) -> int:
        return 48 * Box.of(block).clipped(self.grid.box).size


class StitchedMaps:
    pixel_bytes, decoding_bytes = 160, 2**23

    def __init__(self, mosaic: Mosaic) -> None:
        self.mosaic, self.shape = mosaic, mosaic.grid.shape
        self.reads: Sequence[Item] = mosaic.reads
        self.settings: Any = mosaic.settings

    def read(self, box: Box) -> EnFace:
        strength, cosine, sine = self.mosaic.read(box)
        return strength.clip(0), halved(cosine, sine)


def _stated(draft: Draft, view: OpenView, tiles: Sequence[Maps]) -> tuple[Grid, NDArray[Any], NDArray[Any]]:
    """The first tile's grid, and the shapes and positions from there of every section of every tile."""
    grid, slabs = draft.grid, view.view.depth.slabs if view.view.depth else 1
    places = np.array(
        [
            [at.section * slabs + k, at.y.um(grid) / grid.voxel_um[1], at.x.um(grid) / grid.voxel_um[2]]
            if at.in_tiles is None
            else [at.section * slabs + k, *np.multiply(at.in_tiles, tiles[0].shape[1:])]
            for at, tile in zip(view.places, tiles, strict=True)
            for k in range(tile.shape[0])
        ]
    )
    shapes = np.array([(1, *tile.shape[1:]) for tile in tiles for _ in range(tile.shape[0])])
    first = replace(
        grid, shape=three(shapes[0].tolist()), origin_um=three((places[0] * grid.voxel_um).tolist())
    )
    return first, shapes, places - places[0]


def view_grid(draft: Draft, view: OpenView, tiles: Sequence[Maps]) -> Grid:
    """The grid that covers the tiles at their stated offsets."""
    first, shapes, positions = _stated(draft, view, tiles)
    grid = mosaic_grid(first, shapes, positions)
    if grid.box.size > 100 * shapes.prod(1).sum():
        found = f"span {grid.shape[1]:,} × {grid.shape[2]:,} pixels, and cover under 1% of that"
        raise draft.error(f"{view.key}.tiles", f"{found}. Check the unit of their offsets.")
    return replace(grid, shape=(view.sections(tiles), *grid.shape[1:]), origin_um=(0.0, *grid.origin_um[1:]))


def plan_mosaic(draft: Draft, number: int, view: OpenView, tiles: Sequence[Maps]) -> StitchedMaps:
    """On the plan's grid, whatever the extent of this view's tiles."""
    store = StoreMaps(draft, f"psoct_tiles_{number}", TilePile(tiles), f"psoct/tiles_{number}_{{}}")
    pile, (first, shapes, positions) = draft.add(store).stored, _stated(draft, view, tiles)
    grids = [replace(first, shape=three(shape)) for shape in shapes.tolist()]
    plain, axes = (
        [PiledTile(pile, n, grid, as_axes) for n, grid in enumerate(grids)] for as_axes in (False, True)
    )
    files = [part["orientation"] for part in view.parts]
    locations = [
        series.scan_at(k * series.count // tile.shape[0]).location
        for series, tile in zip(files, tiles, strict=True)
        for k in range(tile.shape[0])
    ]
    layout = Layout(plain, tile_names(locations), first, positions, f"_view_{number}", by_section=True)
    apart = np.abs(positions[positions[:, 0] == 0][1:, 1:])
    overlap = (shapes[0, 1:] - apart).min(1, initial=10**9).max(initial=0)
    evened = plan_stitching(draft, layout, min(int(overlap) // 2, _MOST_SEARCH))[1]
    return StitchedMaps(Mosaic(evened, draft.grid, np.nan, axes, channels=3))
