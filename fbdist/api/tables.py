"""A result's tables as columns."""

import csv
import io
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.tables import unquoted
from fbdist.job.section import suggestion
from fbdist.storage.folder import ResultFolder

Table = dict[str, NDArray[Any]]
#: Columns of names, which stay text whatever they look like.
_NAMES = ("region", "region_a", "region_b", "bundle", "file", "name", "acronym")


class NoSuchTable(InputError, KeyError):
    __str__ = InputError.__str__


class Tables(Mapping[str, Table]):
    """Each is read when it is asked for, as arrays by heading, which `pandas.DataFrame` takes as they are."""

    def __init__(self, folder: ResultFolder, finished: list[str]) -> None:
        tables = (path for path in sorted(finished) if path.startswith("tables/") and path.endswith(".csv"))
        self._files = {path.removeprefix("tables/").removesuffix(".csv"): folder / path for path in tables}

    def __len__(self) -> int:
        return len(self._files)

    def __iter__(self) -> Iterator[str]:
        return iter(self._files)

    def __contains__(self, name: object) -> bool:
        return name in self._files

    def __repr__(self) -> str:
        return f"<tables: {', '.join(self) or 'none'}>"

    def __getitem__(self, name: str) -> Table:
        if name not in self:
            remedy = suggestion(str(name), list(self)) if self else "Add regions or analysis to the job."
            raise NoSuchTable(f'the result has no table "{name}". {remedy}')
        columns = zip(*csv.reader(io.StringIO(self._files[name].read_bytes().decode())), strict=True)
        return {unquoted(heading): _column(heading, cells) for heading, *cells in columns}


def _column(heading: str, cells: list[str]) -> NDArray[Any]:
    """An empty cell among numbers is NaN."""
    for kind in () if heading in _NAMES else (int, float):
        try:
            return np.array([kind(cell or "nan") for cell in cells])
        except ValueError:
            continue
    return np.array([*map(unquoted, cells)], str)
