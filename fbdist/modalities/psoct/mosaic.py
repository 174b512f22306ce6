"""A view that comes as overlapping tiles, whose angles are blended as axes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.methods.planar.raster import Raster, centres
from fbdist.methods.psoct.angles import doubled, halved
from fbdist.modalities.psoct.maps import EnFace, Maps, StoreMaps, in_section
from fbdist.modalities.psoct.opening import OpenView
from fbdist.modalities.psoct.pictures import box_under
from fbdist.modalities.psoct.placing import PlaceTiles
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Layer


class TilePile:
    """Tiles as one stack, padded with NaN to one size. Section k of tile t is slice k × tiles + t."""

    def __init__(self, tiles: Sequence[Maps]) -> None:
        self.tiles = tiles
        sections, rows, columns = map(max, zip(*(tile.shape for tile in tiles), strict=True))
        self.shape: Shape = sections * len(tiles), rows, columns
        self.reads: Sequence[Item] = [item for tile in tiles for item in tile.reads]
        self.settings: Any = [tile.settings for tile in tiles]
        self.pixel_bytes = 8 + max(tile.pixel_bytes for tile in tiles)
        self.decoding_bytes = max(tile.decoding_bytes for tile in tiles)

    def read(self, box: Box) -> EnFace:
        section, number = divmod(box.start[0], len(self.tiles))
        out, tile = np.full((2, *box.shape), np.nan, np.float32), self.tiles[number]
        if (own := in_section(box, section).clipped(Box.of(tile.shape))).size:
            out[:, :, : own.shape[1], : own.shape[2]] = tile.read(own)
        return out[0], out[1]


class ViewMosaic:
    pixel_bytes, decoding_bytes = 160, 0

    def __init__(self, shape: Shape, pile: Maps, sizes: NDArray[np.int64], corners: Layer) -> None:
        """`sizes` are (tile, y and x), and `corners` is written by `PlaceTiles`."""
        self.shape, self.pile, self.sizes, self.corners = shape, pile, sizes, corners
        self.reads: Sequence[Item] = [*pile.reads, corners]
        self.settings: Any = sizes.tolist()

    def read(self, box: Box) -> EnFace:
        """Of a box one section thick."""
        section, count = box.start[0], len(self.sizes)
        corners = self.corners.read(in_section(self.corners.grid.box, section))[0]
        sums = np.zeros((4, *box.shape[1:]), np.float32)
        for number, (corner, size) in enumerate(zip(corners, self.sizes, strict=True)):
            start = three([section, *(math.ceil(along - 0.5) for along in corner)])
            part = Box(start, three((np.array([1, *size]) + start).tolist())).clipped(box)
            if part.size:
                y, x = centres(part.start[1:], part.shape[1:])
                weighted = self._weighted(section * count + number, size, y - corner[0], x - corner[1])
                sums[(..., *part.relative_to(box).slices[1:])] += weighted
        with np.errstate(invalid="ignore"):
            strength, cosine, sine = sums[:3] / sums[3]
        return strength[None], halved(cosine, sine)[None]

    def _weighted(
        self, index: int, size: NDArray[np.int64], y: NDArray[Any], x: NDArray[Any]
    ) -> NDArray[Any]:
        """A tile's doubled form times a weight that fades toward its edges, and the weight."""
        box = box_under((y, x), index, three([1, *size.tolist()]))
        values = Raster(doubled(*self.pile.read(box))[:, 0], 1, box.start[1:]).at((y, x))
        weight = (np.minimum(y + 1, size[0] - y) * np.minimum(x + 1, size[1] - x)).astype(np.float32)
        return np.where(np.isfinite(values).all(0), [*values * weight, weight], np.float32(0))


def _offsets_vox(grid: Grid, view: OpenView) -> NDArray[np.float64]:
    offsets = [[tile.offset.y.um(grid), tile.offset.x.um(grid)] for tile in view.view.tiles or []]
    return np.array(offsets) / grid.voxel_um[1:]


def mosaic_grid(draft: Draft, view: OpenView, tiles: Sequence[Maps]) -> Grid:
    """The grid that covers the tiles at their stated offsets."""
    offsets, sizes = _offsets_vox(draft.grid, view), np.array([tile.shape[1:] for tile in tiles])
    start = offsets[0] + np.rint(offsets - offsets[0]).min(0)
    rows, columns = np.rint((offsets + sizes).max(0) - start).astype(np.int64).tolist()
    if rows * columns > 100 * sizes.prod(1).sum():
        found = f"span {rows:,} × {columns:,} pixels, and cover under 1% of that"
        raise draft.error(f"{view.key}.tiles", f"{found}. Check the unit of their offsets.")
    origin = three([0.0, *(start * draft.grid.voxel_um[1:]).tolist()])
    return replace(draft.grid, shape=(tiles[0].shape[0], rows, columns), origin_um=origin)


def plan_mosaic(draft: Draft, number: int, view: OpenView, tiles: Sequence[Maps]) -> ViewMosaic:
    """On the plan's grid, whatever the extent of this view's tiles."""
    store = StoreMaps(draft, f"psoct_tiles_{number}", TilePile(tiles), f"psoct/tiles_{number}_{{}}")
    pile, sizes = draft.add(store).stored, np.array([tile.shape[1:] for tile in tiles])
    stated = _offsets_vox(draft.grid, view) - np.divide(draft.grid.origin_um[1:], draft.grid.voxel_um[1:])
    return ViewMosaic(
        draft.grid.shape, pile, sizes, draft.add(PlaceTiles(draft, number, pile, sizes, stated)).corners
    )
