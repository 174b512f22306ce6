"""A CSV file of points."""

import csv

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.text import read_text

MOST_BYTES = 256 * 2**20


def read_points_um(location: Location) -> NDArray[np.float64]:
    """Points (n, 3) as x, y, z. A header, if there is one, gives the order of the columns."""
    columns, points = [0, 1, 2], list[list[float]]()
    for line, row in enumerate(csv.reader(read_text(location, MOST_BYTES).splitlines()), 1):
        names = [cell.strip().lower().removesuffix("_um") for cell in row]
        if not any(names):
            continue
        if not points and set("xyz") <= set(names):
            columns = [names.index(axis) for axis in "xyz"]
            continue
        try:
            points.append(np.asarray_chkfinite([float(row[column]) for column in columns]).tolist())
        except (ValueError, IndexError):
            raise InputError(f"{location}:{line}: is not a point. Write x, y, z in micrometres.") from None
    if not points:
        raise InputError(f"{location}: holds no points. Write one x, y, z per line, in micrometres.")
    return np.array(points)
