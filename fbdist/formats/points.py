"""A CSV file of points."""

import itertools
import re
from array import array
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.sheets import Row, Sheet, axis_column
from fbdist.geometry.grid import Grid
from fbdist.geometry.units import micrometres_per
from fbdist.words import format_bytes

MOST_BYTES = 256 * 2**20
_VOXELS = ("vox", "voxel", "voxels", "px", "pixel", "pixels")
_OTHER_UNIT = re.compile(
    r"(?i)(?:\bin |\bunits?\W+|[(\[])(mm|nm|cm|px|vox|pixels|voxels|(?:milli|nano)met\w+)\b"
)
#: What is held at once while a file is decoded, and while its points are sent to workers.
_COPIES_OF_TEXT, _BYTES_PER_POINT = 4, 4 * 24


def read_points_um(
    location: Location, memory_bytes: int = 2**31, grid: Grid | None = None
) -> NDArray[np.float64]:
    """Points (n, 3) as x, y, z. A header may give the columns another order and unit, or voxels of `grid`."""
    entry = location.stat()
    if entry and entry.size <= MOST_BYTES:
        _check_room(location, _COPIES_OF_TEXT * entry.size, memory_bytes)
    sheet = Sheet.read(location, MOST_BYTES)
    _check_room(location, _BYTES_PER_POINT * sheet.text.count("\n"), memory_bytes)
    header, rows = sheet.table(lambda cells: {"x", "y"} <= {axis for axis, _ in _headings(cells)})
    columns, width = {axis: (axis, 1.0, 0.0) for axis in range(3)}, 3
    if header:
        headings = header[1][header[1][0] == "#" and sheet.separator == " " :]  # as NumPy writes them
        columns, width = _columns(sheet, header[0], headings, grid), len(headings)
    else:
        rows = _below_numbered_header(sheet, itertools.dropwhile(lambda row: _is_title(row[1]), rows))
    points = array("d")
    for line, cells in rows:
        if not points and not (header and any(unit for _, unit in _headings(header[1]))):
            _check_remarks(sheet, line)
        if not points and len(columns) == 3 and (table := _plain(sheet, line, width)) is not None:
            places, units, starts = zip(*(columns[axis] for axis in range(3)), strict=True)
            table = table.take(places, 1)
            return np.add(np.multiply(table, units, out=table), starts, out=table)
        if any(cells[width:]) or len(cells) <= max(column for column, *_ in columns.values()):
            wanted = (
                f"the header has {width}" if header else "a point has three. Write x, y, z in micrometres"
            )
            remedy = ". With decimal commas, separate the cells by semicolons." if len(cells) > width else "."
            raise sheet.error(line, f"has {len(cells)} cells, and {wanted}{remedy}")
        found = {
            axis: sheet.number(line, cells[at]) * unit + start for axis, (at, unit, start) in columns.items()
        }
        points.extend(found.get(axis, grid.origin_um[0] if grid else 0) for axis in range(3))
    if not points:
        raise InputError(f"{location}: holds no points. Write one x, y, z per line, in micrometres.")
    return np.frombuffer(points).reshape(-1, 3)


def _check_room(location: Location, needed: int, memory_bytes: int) -> None:
    if needed > max(memory_bytes, 2**24):
        raise InputError(
            f"{location}: its points need {format_bytes(needed)}, and execution.memory_per_worker leaves "
            f"{format_bytes(max(memory_bytes, 0))}. Raise that, list fewer, or seed by count and mask."
        )


def _plain(sheet: Sheet, first_line: int, width: int) -> NDArray[np.float64] | None:
    """The table from a line on, if it is nothing but plain numbers. That is ten times as fast to read."""
    separator = sheet.separator.strip(" ") or None
    try:
        table = np.loadtxt(
            sheet.lines(), delimiter=separator, comments=None, skiprows=first_line - 1, ndmin=2
        )
    except ValueError:
        return None
    return table if table.shape[1] == width and sheet.mark != "," and np.isfinite(table).all() else None


def _is_title(cells: list[str]) -> bool:
    """Three words may be a header that is not understood, and are not passed over."""
    return (
        sum(map(bool, cells)) != 3
        and not re.match(r"[-+.\d]", cells[0])
        and sum(map(Sheet.is_number, cells)) < 2
    )


def _headings(cells: list[str]) -> list[tuple[str, str]]:
    """The axis and unit of each. napari numbers its axes from the slowest, and counts voxels."""
    numbered = [cell for cell in cells if re.fullmatch(r"axis-\d", cell)]
    names = dict(zip(numbered[::-1], "xyz", strict=False)) if len(numbered) <= 3 else {}
    return [(names[cell], "vox") if cell in names else axis_column(cell) for cell in cells]


def _below_numbered_header(sheet: Sheet, rows: Iterator[Row]) -> Iterator[Row]:
    """pandas heads unnamed columns 0, 1, 2, which only the way of writing tells from a point."""
    first = list(itertools.islice(rows, 2))
    if len(first) < 2 or first[0][1] not in (["0", "1", "2"], ["", "0", "1", "2"]):
        return itertools.chain(first, rows)
    has_index = len(first[0][1]) == 4
    if has_index or not all(cell.lstrip("-").isdecimal() for cell in first[1][1]):
        return ((line, cells[has_index:]) for line, cells in itertools.chain(first[1:], rows))
    raise sheet.error(first[0][0], "may be a point or a header. Head the columns x, y, z.")


def _check_remarks(sheet: Sheet, line: int) -> None:
    for number, text in enumerate(sheet.text.split("\n", line)[: line - 1], 1):
        if unit := _OTHER_UNIT.search(text):
            raise sheet.error(
                number, f'speaks of {unit[1]}, and the columns have no unit. Head them like "x ({unit[1]})".'
            )


def _columns(
    sheet: Sheet, line: int, headings: list[str], grid: Grid | None
) -> dict[int, tuple[int, float, float]]:
    """For x, y and z as 0, 1 and 2: the column, the micrometres in its unit, and those at its zero."""
    columns, found = {}, _headings(headings)
    in_voxels = grid is not None and all(unit in _VOXELS for axis, unit in found if axis)
    for column, (axis, unit) in enumerate(found):
        if headings[column].lower() in ("unit", "units"):
            raise sheet.error(line, 'has a column of units. Give the unit in the headings, like "x (um)".')
        if axis:
            n = "xyz".index(axis)
            factor, start = (
                (grid.voxel_um[2 - n], grid.origin_um[2 - n])
                if grid and in_voxels
                else (micrometres_per(unit or "um"), 0)
            )
            if factor is None or n in columns:
                problem = f'"{unit}" is not a unit of length' if factor is None else f"{axis} is given twice"
                raise sheet.error(line, f'{problem}. Name the columns like "x (um)", or all like "x (vox)".')
            columns[n] = column, factor, start
    if 2 not in columns and not ("axis-0" in headings and grid and grid.shape[0] == 1):
        raise sheet.error(line, "has no column z. Add it; in a single section, z is 0.")
    return columns
