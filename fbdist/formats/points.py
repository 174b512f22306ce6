"""A CSV file of points."""

import itertools
import re
from array import array

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.sheets import Sheet, axis_column
from fbdist.geometry.units import micrometres_per
from fbdist.words import format_bytes

MOST_BYTES = 256 * 2**20
#: What is held at once while a file is decoded, and while its points are sent to workers.
_COPIES_OF_TEXT, _BYTES_PER_POINT = 4, 4 * 24


def read_points_um(location: Location, memory_bytes: int = 2**31) -> NDArray[np.float64]:
    """Points (n, 3) as x, y, z. A header may give the columns another order and unit."""
    entry = location.stat()
    if entry and entry.size <= MOST_BYTES:
        _check_room(location, _COPIES_OF_TEXT * entry.size, memory_bytes)
    sheet = Sheet.read(location, MOST_BYTES)
    _check_room(location, _BYTES_PER_POINT * sheet.text.count("\n"), memory_bytes)
    header, rows = sheet.table(lambda cells: {"x", "y"} <= {axis_column(cell)[0] for cell in cells})
    columns, width = {axis: (axis, 1.0) for axis in range(3)}, 3
    if header:
        columns, width = _columns(sheet, *header), len(header[1])
    else:
        rows = itertools.dropwhile(lambda row: _is_title(row[1]), rows)
    points = array("d")
    for line, cells in rows:
        if not points and (table := _plain(sheet, line, width)) is not None:
            table = table.take([columns[axis][0] for axis in range(3)], 1)
            return np.multiply(table, [columns[axis][1] for axis in range(3)], out=table)
        if any(cells[width:]) or len(cells) <= max(column for column, _ in columns.values()):
            wanted = (
                f"the header has {width}" if header else "a point has three. Write x, y, z in micrometres"
            )
            remedy = ". With decimal commas, separate the cells by semicolons." if len(cells) > width else "."
            raise sheet.error(line, f"has {len(cells)} cells, and {wanted}{remedy}")
        found = {axis: sheet.number(line, cells[column]) * unit for axis, (column, unit) in columns.items()}
        points.extend(found[axis] for axis in range(3))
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
    return sum(map(bool, cells)) != 3 and not re.match(r"[-+.\d]", cells[0])


def _columns(sheet: Sheet, line: int, headings: list[str]) -> dict[int, tuple[int, float]]:
    """For x, y and z as 0, 1 and 2: the column, and the micrometres in its unit."""
    columns = {}
    for column, (axis, unit) in enumerate(map(axis_column, headings)):
        if axis:
            factor = micrometres_per(unit or "um")
            if factor is None or "xyz".index(axis) in columns:
                problem = f'"{unit}" is not a unit of length' if factor is None else f"{axis} is given twice"
                raise sheet.error(line, f'{problem}. Name the columns like "x (um)".')
            columns["xyz".index(axis)] = column, factor
    if 2 not in columns:
        raise sheet.error(line, "has no column z. Add it; in a single section, z is 0.")
    return columns
