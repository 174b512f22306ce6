"""Planning a mosaic: from `input.tiles` to one volume."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.together import Together
from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.scan import Scan, checked_shape
from fbdist.formats.tile_list import read_tile_list
from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.job.input import MOST_TILES, Tile
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.align import Align
from fbdist.stages.ingest.copying import copy_stage
from fbdist.stages.ingest.filters import Filter
from fbdist.stages.ingest.mosaic import Mosaic, mosaic_grid
from fbdist.stages.ingest.placing import placed_grid
from fbdist.stages.sources import PlacedScan
from fbdist.storage.volume import Volume

_MOST_SEARCH_VOX = 1024
#: A mosaic this many times the size of its tiles together comes from offsets in the wrong unit.
_MOST_SPARSE = 1000


@dataclass(frozen=True)
class TileSet:
    scans: list[Scan]
    grids: list[Grid]
    #: As given: in voxels, from the first tile's first.
    positions: NDArray[np.float64]

    @property
    def grid(self) -> Grid:
        return mosaic_grid(self.grids, self.positions)


def open_tiles(draft: Draft, opener: Callable[..., Scan]) -> TileSet:
    given = draft.job.input
    tiles: Any = given.tiles
    if isinstance(tiles, Location):
        rows = read_tile_list(tiles, MOST_TILES)
        tiles = [Tile.model_validate({"path": path, "offset": offset}) for path, offset in rows]
    scans = [opener(t.path, **given.selection | {"dataset": t.dataset or given.dataset}) for t in tiles]
    first = placed_grid(draft, scans[0], given.voxel_size)
    for scan in scans:
        sides = placed_grid(draft, scan, given.voxel_size).voxel_um
        if not np.allclose(sides, first.voxel_um, rtol=1e-4, atol=0):
            raise InputError(
                f"{scan.location}: has voxels of {sides} um, and the first tile {first.voxel_um}. "
                "Resample it, or set input.voxel_size if they are really equal."
            )
    offsets = np.array([tile.offset.index(Grid(first.shape, first.voxel_um)) for tile in tiles])
    grids = [
        replace(first, shape=scan.shape, origin_um=three((offset * first.voxel_um).tolist()))
        for scan, offset in zip(scans, offsets, strict=True)
    ]
    extent = np.prod(np.ptp(offsets, axis=0) + first.shape)
    if extent > _MOST_SPARSE * sum(grid.box.size for grid in grids):
        raise draft.error(
            "input.tiles", "lie so far apart that the mosaic is all but empty. Check the offsets' unit."
        )
    found = TileSet(scans, grids, offsets - offsets[0])
    checked_shape(scans[0].location, found.grid.shape)
    return found


def chunked_tiles(draft: Draft, tiles: TileSet) -> list[Volume]:
    """Copies lie at the origin, so that correcting an offset does not copy the tile again."""
    volumes: list[Volume] = []
    copies = []
    for n, (scan, grid) in enumerate(zip(tiles.scans, tiles.grids, strict=True)):
        own = replace(grid, origin_um=(0.0, 0.0, 0.0))
        draft.warnings += scan.warnings if n == 0 else ()
        if not scan.chunked:
            copies.append(copy_stage(draft, f"ingest of {scan.location.name}", f"work/tile_{n}", scan, own))
        volumes.append(PlacedScan(scan, own) if scan.chunked else copies[-1].target)
    if copies:
        draft.add(Together("ingest", copies))
    return volumes


def plan_mosaic(draft: Draft, tiles: TileSet, cleaned: list[Filter]) -> Mosaic:
    first = tiles.grids[0]
    reach_um = draft.job.input.stitching.search.um(first)
    if reach_um > _MOST_SEARCH_VOX * first.vox_um:
        raise draft.error(
            "input.stitching.search", f"is over the limit of {_MOST_SEARCH_VOX} voxels. Check its unit."
        )
    search = three(
        int(np.ceil(reach_um / side)) * (n > 1) for side, n in zip(first.voxel_um, first.shape, strict=True)
    )
    names = [scan.location.name for scan in tiles.scans]
    if len(set(names)) < len(names):
        names = [
            f"{n}: {scan.location.parent.name}/{scan.location.name}" for n, scan in enumerate(tiles.scans)
        ]
    aligned = draft.add(Align(draft, cleaned, first, names, tiles.positions, search))

    # The mosaic's extent follows from where the tiles are found to be.
    is_known = aligned.note.location.exists() and draft.is_done(aligned)
    aligned.replans = not is_known
    positions = np.array(aligned.note.location.read_json()["positions"]) if is_known else tiles.positions
    draft.facts["tiles"] = len(names)
    return Mosaic(aligned, mosaic_grid(tiles.grids, positions), np.nan if draft.modality.takes_nan else 0.0)
