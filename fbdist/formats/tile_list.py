"""A CSV file of tiles: a path and an offset in each row."""

import re

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.sheets import Sheet, axis_column
from fbdist.geometry.units import micrometres_per

MOST_BYTES = 16 * 2**20
_PATH_HEADINGS = ("path", "file", "filename", "tile", "name")
_VOXELS = ("vox", "voxel", "voxels", "px", "pixel", "pixels")


def read_tile_list(location: Location, most: int) -> list[tuple[Location, dict[str, str]]]:
    """Each tile's location, and its offset by axis as a length with its unit."""
    sheet = Sheet.read(location, MOST_BYTES)
    header, rows = sheet.table(
        lambda cells: _path_column(cells) is not None and any(axis_column(c)[0] for c in cells)
    )
    if header is None:
        raise InputError(f'{location}: has no header. Begin it with "path,z (um),y (um),x (um)".')
    paths, tiles = _path_column(header[1]) or 0, list[tuple[Location, dict[str, str]]]()
    for line, cells in rows:
        if any(cells[len(header[1]) :]):
            remedy = "With decimal commas, separate the cells by semicolons."
            raise sheet.error(line, f"has {len(cells)} cells, and the header has {len(header[1])}. {remedy}")
        cells += [""] * len(header[1])
        if not cells[paths] or len(tiles) == most:
            problem = f"is past the limit of {most:,} tiles" if cells[paths] else "has no path"
            raise sheet.error(line, f"{problem}. Remove the row.")
        columns = zip(map(axis_column, header[1]), cells, strict=False)
        offset = {axis: _length(sheet, line, cell, unit) for (axis, unit), cell in columns if axis}
        tiles.append((Location.parse(cells[paths].replace("\\", "/"), location.parent), offset))
    if not tiles:
        raise InputError(f"{location}: lists no tiles. Add a row for each.")
    return tiles


def _path_column(headings: list[str]) -> int | None:
    names = [re.sub(r"[\W_]", "", heading.lower()) for heading in headings]
    return next((names.index(name) for name in _PATH_HEADINGS if name in names), None)


def _length(sheet: Sheet, line: int, cell: str, column_unit: str) -> str:
    own = re.fullmatch(r"(.*\d)\s*([^\W\d]+)", cell)
    number, unit = own.groups() if own else (cell, column_unit)
    value = sheet.number(line, number)
    if unit.lower() not in _VOXELS and micrometres_per(unit) is None:
        problem = f'"{unit}" is not a unit of length' if unit else f"{cell} has no unit"
        raise sheet.error(line, f'{problem}. Name the column like "x (um)" or "x (vox)".')
    return f"{value!r} {unit}"
