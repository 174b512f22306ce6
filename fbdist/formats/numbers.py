"""Reading a small text file of numbers."""

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.text import read_text

MOST_BYTES = 2**22


def read_numbers(location: Location) -> NDArray[np.float64]:
    """Rows of equal length, split at spaces or commas. What follows a # is a comment."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(location, MOST_BYTES).splitlines(), 1):
        try:
            row = [float(word) for word in line.partition("#")[0].replace(",", " ").split()]
        except ValueError:
            raise InputError(f"{location}:{number}: holds more than numbers. Is it the right file?") from None
        if row and rows and len(row) != len(rows[0]):
            raise InputError(
                f"{location}:{number}: has {len(row)} numbers, and the first row {len(rows[0])}. "
                "Make the rows equal."
            )
        rows += [row] if row else []
    if not rows:
        raise InputError(f"{location}: holds no numbers. Is it the right file?")
    return np.array(rows)
