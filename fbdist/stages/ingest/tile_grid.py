"""From the numbers in tiles' names to their rows and columns."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import ceil_div
from fbdist.job.tiles import TileGrid
from fbdist.stages.draft import Draft
from fbdist.words import first_few


def grid_offsets(
    draft: Draft, key: str, grid: TileGrid, numbers: Sequence[dict[str, int]]
) -> NDArray[np.float64]:
    """The offset (y, x) of each file, in tiles. `numbers` are those of its name, by field."""
    fields = set(numbers[0]) - {"section"}
    if fields not in ({"tile"}, {"row", "column"}, {"row"}, {"column"}):
        raise draft.error(
            key, "needs names with {tile}, or with {row} and {column}, in place of the numbers."
        )
    counted = np.array([[own.get(name, 0) for name in ("row", "column", "tile")] for own in numbers])
    counted -= counted.min(axis=0)
    places = counted[:, :2]
    if "tile" in fields:
        places = _unrolled(draft, key, grid, counted[:, 2])
    elif grid.snake or grid.along != "rows":
        raise draft.error(key, "has snake or along, which say how {tile} counts. Remove them.")
    counts = places.max(axis=0) + 1
    for name, found in zip(("rows", "columns"), counts.tolist(), strict=True):
        if getattr(grid, name) not in (None, found):
            raise draft.error(
                f"{key}.{name}", f"is {getattr(grid, name)}, and the files fill {found}. Correct it."
            )
    present = set(map(tuple, places.tolist()))
    if len(present) < counts.prod() <= 100 * len(present) and "section" not in numbers[0]:
        absent = [f"({j + 1}, {i + 1})" for j, i in np.ndindex(*counts) if (j, i) not in present]
        draft.warnings.append(f"{key}: the grid has no tile at (row, column) {first_few(absent)}.")
    backward = ["bottom" in grid.first, "right" in grid.first]
    return np.where(backward, counts - 1 - places, places) * grid.pitch


def _unrolled(draft: Draft, key: str, grid: TileGrid, index: NDArray[np.int64]) -> NDArray[np.int64]:
    length, lines = (grid.columns, grid.rows) if grid.along == "rows" else (grid.rows, grid.columns)
    if not (length := length or (lines and ceil_div(int(index.max()) + 1, lines))):
        raise draft.error(f"{key}.columns", "is missing, and {tile} needs it. Add the tiles in a row.")
    if (index.max() + 1) % length:
        draft.warnings.append(
            f"{key}: the tiles' numbers do not fill whole lines of {length}. If the first tile is missing, "
            "all others are misplaced."
        )
    line, place = np.divmod(index, length)
    place = np.where(grid.snake & (line % 2 == 1), length - 1 - place, place)
    return np.column_stack([line, place] if grid.along == "rows" else [place, line])
