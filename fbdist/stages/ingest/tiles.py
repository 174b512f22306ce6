"""Planning a mosaic: from `input.tiles` to one volume."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.together import Together
from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.patterns import files_matching
from fbdist.formats.scan import Scan, checked_shape
from fbdist.formats.tile_list import read_tile_list
from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.job.places import Point
from fbdist.job.tiles import MOST_TILES, TilePattern
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.align import Layout
from fbdist.stages.ingest.copying import copy_stage
from fbdist.stages.ingest.filters import Filter
from fbdist.stages.ingest.mosaic import Mosaic, mosaic_grid, plan_stitching
from fbdist.stages.ingest.placing import placed_grid
from fbdist.stages.ingest.tile_grid import grid_offsets
from fbdist.stages.sources import PlacedScan
from fbdist.storage.volume import Volume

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
        return mosaic_grid(self.grids[0], np.array([grid.shape for grid in self.grids]), self.positions)


def _listed(draft: Draft, opener: Callable[..., Scan]) -> tuple[list[Scan], list[Point]]:
    """The tiles and their offsets, however the job gives them."""
    given, tiles = draft.job.input, draft.job.input.tiles
    if isinstance(tiles, TilePattern):
        numbers, paths = zip(*files_matching(tiles.pattern), strict=True)
        if len(paths) > MOST_TILES or "section" in numbers[0]:
            found = (
                "has {section}, which is for PS-OCT" if "section" in numbers[0] else "matches too many files"
            )
            raise draft.error("input.tiles.pattern", f"{found}. Give one grid of up to {MOST_TILES:,} tiles.")
        scans = [opener(path, **given.selection) for path in paths]
        places = grid_offsets(draft, "input.tiles", tiles, numbers) * scans[0].shape[1:]
        return scans, [_in_voxels((0, *place)) for place in places.round(6).tolist()]
    if not isinstance(tiles, Location):
        assert tiles
        scans = [opener(t.path, **given.selection | {"dataset": t.dataset or given.dataset}) for t in tiles]
        return scans, [tile.offset for tile in tiles]
    listed = read_tile_list(tiles, MOST_TILES, given.channel, given.time)
    options = given.selection | ({"channel": None} if listed.chose_channel else {})
    each = [(t.files["path"], options | {"dataset": t.dataset or given.dataset}) for t in listed.tiles]
    scans = [opener(path, **own) for path, own in each]
    offsets = [Point.model_validate(tile.offset) for tile in listed.tiles]
    if listed.of_finest_level and given.level:
        finest = opener(each[0][0], **each[0][1] | {"level": 0})
        factor, unit = np.rint(np.divide(finest.shape, scans[0].shape)), Grid(finest.shape, (1, 1, 1))
        offsets = [_in_voxels((offset.index(unit) / factor).tolist()) for offset in offsets]
    return scans, offsets


def _in_voxels(zyx: Sequence[float]) -> Point:
    return Point.model_validate({axis: f"{value!r} vox" for axis, value in zip("zyx", zyx, strict=True)})


def open_tiles(draft: Draft, opener: Callable[..., Scan]) -> TileSet:
    given, (scans, points) = draft.job.input, _listed(draft, opener)
    first = placed_grid(draft, scans[0], given.voxel_size)
    for scan in scans:
        sides = placed_grid(draft, scan, given.voxel_size).voxel_um
        if not np.allclose(sides, first.voxel_um, rtol=1e-4, atol=0):
            raise InputError(
                f"{scan.location}: has voxels of {sides} um, and the first tile {first.voxel_um}. "
                "Resample it, or set input.voxel_size if they are really equal."
            )
    offsets = np.array([point.index(Grid(first.shape, first.voxel_um)) for point in points])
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
    names = tile_names([scan.location for scan in tiles.scans])
    layout = Layout(cleaned, names, tiles.grids[0], tiles.positions)
    aligned, evened = plan_stitching(draft, layout)

    # The mosaic's extent follows from where the tiles are found to be.
    is_known = aligned.note.location.exists() and draft.is_done(aligned)
    aligned.replans = not is_known
    positions = np.array(aligned.note.location.read_json()["positions"]) if is_known else tiles.positions
    grid = mosaic_grid(layout.first, layout.shapes, positions)
    return Mosaic(evened, grid, np.nan if draft.modality.takes_nan else 0.0)


def tile_names(locations: Sequence[Location]) -> list[str]:
    names = [location.name for location in locations]
    if len(set(names)) == len(names):
        return names
    return [f"{n}: {location.parent.name}/{location.name}" for n, location in enumerate(locations)]
