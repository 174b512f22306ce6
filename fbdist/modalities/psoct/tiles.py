"""The tiles of a view, however the job gives them: as a list, as a table, or as a grid."""

from typing import NamedTuple

from fbdist.files.location import Location
from fbdist.formats.patterns import fields_of, files_matching
from fbdist.formats.tile_list import read_tile_table
from fbdist.job.psoct import MapFiles, Measurement, TileOffset, View
from fbdist.job.tiles import TileGrid
from fbdist.job.units import Length
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.tile_grid import grid_offsets

#: In all sections of a view together.
MOST_TILES = 50_000
_ZERO = Length(0, "vox")


class TilePlace(NamedTuple):
    y: Length = _ZERO
    x: Length = _ZERO
    #: In their place, the offset (y, x) in units of the first tile's size.
    in_tiles: tuple[float, float] | None = None
    #: Of its first section: a number from the files until the views are paired, and then an index.
    section: int = 0


def tiles_of(draft: Draft, key: str, view: View) -> tuple[list[Measurement], list[TilePlace], bool]:
    """And whether they say which section they are of."""
    if isinstance(view.tiles, list):
        return list(view.tiles), [TilePlace(tile.offset.y, tile.offset.x) for tile in view.tiles], False
    if isinstance(view.tiles, Location):
        return _from_table(draft, key, view, view.tiles)
    assert isinstance(view.tiles, TileGrid)
    found: dict[str, dict[tuple[tuple[str, int], ...], MapFiles]] = {}
    for quantity, files in view.files.items():
        if len(files.path) > 1 or not fields_of(files.path[0]):
            message = "must be one path with {tile}, or {row} and {column}, as the view is a grid of tiles."
            raise draft.error(f"{key}.{quantity}", message)
        matches = files_matching(files.path[0])
        found[quantity] = {
            tuple(sorted(at.items())): files.model_copy(update={"path": [path]}) for at, path in matches
        }
    every = sorted(set().union(*found.values()), key=lambda at: (dict(at).get("section", 0), at))
    for quantity, own in found.items():
        if lacking := next((at for at in every if at not in own), None):
            which = ", ".join(f"{name} {number}" for name, number in lacking)
            raise draft.error(
                f"{key}.{quantity}", f"has no file for {which}. Add it, or remove its other maps."
            )
    if len(every) > MOST_TILES:
        raise draft.error(
            f"{key}.tiles", f"are over the limit of {MOST_TILES:,}. Run fewer sections at a time."
        )
    numbers = [dict(at) for at in every]
    offsets = grid_offsets(draft, f"{key}.tiles", view.tiles, numbers).tolist()
    parts = [Measurement.model_construct(None, **{q: own[at] for q, own in found.items()}) for at in every]
    places = [
        TilePlace(in_tiles=(y, x), section=at.get("section", 0))
        for (y, x), at in zip(offsets, numbers, strict=True)
    ]
    return parts, places, "section" in numbers[0]


def _from_table(
    draft: Draft, key: str, view: View, table: Location
) -> tuple[list[Measurement], list[TilePlace], bool]:
    rows, parts, places = read_tile_table(table, MOST_TILES, list(Measurement.model_fields)), [], []
    for row in rows:
        if row.offset.keys() != {"y", "x"}:
            raise draft.error(
                f"{key}.tiles", f"{table} must have the columns y and x, and `section` in place of z."
            )
        files = {q: MapFiles(path=[path], dataset=row.datasets.get(q)) for q, path in row.files.items()}
        offset = TileOffset.model_validate(row.offset)
        parts.append(Measurement.model_construct(None, **files))
        places.append(TilePlace(offset.y, offset.x, section=row.section or 0))
    try:
        parts[0].check_files(view.depth is not None)
    except ValueError as error:
        about = getattr(error, "context", {})["key"]
        raise draft.error(f"{key}.tiles", f"{table}: {about} {error}") from None
    return parts, places, rows[0].section is not None
