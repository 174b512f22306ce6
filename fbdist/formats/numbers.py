"""Reading a small text file of numbers."""

import re

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.text import read_text

MOST_BYTES = 2**22


def decimal(text: object) -> float:
    """A number in a header, which a program may have written with the decimal comma of its locale."""
    return float(str(text).replace(",", "."))


def read_numbers(location: Location) -> NDArray[np.float64]:
    """Rows of equal length, split at spaces, semicolons or commas. What follows a # is a comment."""
    rows: list[list[float]] = []
    lines = [line.partition("#")[0] for line in read_text(location, MOST_BYTES).splitlines()]
    comma = "." if _has_decimal_commas(location, lines) else " "
    for number, line in enumerate(lines, 1):
        try:
            row = [float(word) for word in line.replace(",", comma).replace(";", " ").split()]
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


def _has_decimal_commas(location: Location, lines: list[str]) -> bool:
    """They are decimal where something else parts the numbers, and each stands between digits."""
    rows = [line.replace(";", " ").split() for line in lines]
    words = [word for row in rows for word in row if "," in word]
    is_parted = any(len(row) > 1 for row in rows)
    if not (
        words and is_parted and all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", word) for word in words)
    ):
        return False
    if all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", word) for word in words):
        raise InputError(
            f'{location}: the comma of "{words[0]}" may be decimal or part thousands. Remove it.'
        )
    return True
