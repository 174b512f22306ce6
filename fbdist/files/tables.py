"""Writing CSV tables that are safe to open in a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

from fbdist.files.location import Location
from fbdist.words import printable


def write_table(location: Location, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Stream rows to a UTF-8 CSV file. Text that would be taken for a formula gets a leading quote."""
    with location.writing() as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_as_text, header))
        writer.writerows(map(_as_text, row) for row in rows)
        text.detach()


def _as_text(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return printable("'" * is_formula + cell) if isinstance(cell, str) else cell


def unquoted(cell: str) -> str:
    """The text that was given to `write_table`."""
    return cell[1:] if _as_text(cell[1:]) == cell else cell


def rounded(values: Iterable[Any], digits: int = 7) -> list[Any]:
    """Numbers for a table, still as numbers. One that is not finite leaves its cell empty."""
    return [
        v if v is None or isinstance(v, int) else float(f"{v:.{digits}g}") if math.isfinite(v) else None
        for v in values
    ]
