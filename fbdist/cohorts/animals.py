"""The table of a cohort: each result with its animal, group and covariates."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.sheets import Sheet
from fbdist.storage.folder import ResultFolder

_MOST_BYTES, _MOST_RESULTS = 2**22, 2000
_ID = r"(id|no|nr|num|number|name|code|tag|#)"
_HEADINGS = {
    "result": r"results?|output|path|folder",
    "animal": rf"(animal|subject|mouse|rat|monkey|donor|participant)[\W_]*{_ID}?\.?|ear[\W_]*tag|id",
    "group": r"group",
}
_FORM = "Give the columns result and group, and if you like animal and any covariates."


@dataclass(frozen=True)
class Animal:
    name: str
    group: str
    covariates: dict[str, str | float]
    results: list[ResultFolder]


def read_animals(location: Location) -> list[Animal]:
    """Rows with the same `animal` are scans of one. A column that holds a number must hold only numbers."""
    sheet = Sheet.read(location, _MOST_BYTES, has_numbers=False)
    header, lines = sheet.table(lambda cells: {"result", "group"} <= set(map(_meaning, cells)))
    if header is None:
        raise InputError(f"{location}: has no header with a result and a group. {_FORM}")
    names = list(map(_meaning, header[1]))
    if twice := next((name for name in names if name and names.count(name) > 1), None):
        raise sheet.error(header[0], f"has two columns for {twice}. Keep one.")
    rows = {line: _cells(sheet, line, names, cells) for line, cells in lines}
    if not 0 < len(rows) <= _MOST_RESULTS:
        raise InputError(f"{location}: lists {len(rows):,} results. Give up to {_MOST_RESULTS:,}, one a row.")
    further = [name for name in names if name not in ("", *_HEADINGS)]
    numeric = {n for n in further if any(Sheet.is_number(row[n]) for row in rows.values())}
    animals, seen = dict[str, Animal](), dict[Location, int]()
    for line, row in rows.items():
        folder = ResultFolder(Location.parse(row["result"].replace("\\", "/"), location.parent))
        if seen.setdefault(folder.location, line) != line:
            raise sheet.error(line, f"gives the result of line {seen[folder.location]} again. Remove one.")
        covariates = {n: sheet.number(line, row[n]) if n in numeric else row[n] for n in further}
        name = row.get("animal", row["result"])
        animal = animals.setdefault(name, Animal(name, row["group"], covariates, []))
        if (animal.group, animal.covariates) != (row["group"], covariates):
            raise sheet.error(line, f"gives {name} another group or covariate than above. Make them agree.")
        animal.results.append(folder)
    for column in ("group", *further):
        _check_spelling(location, column, {row[column] for row in rows.values()})
    return list(animals.values())


def _meaning(heading: str) -> str:
    return next((name for name, forms in _HEADINGS.items() if re.fullmatch(forms, heading.lower())), heading)


def _cells(sheet: Sheet, line: int, names: list[str], cells: list[str]) -> dict[str, str]:
    row = dict(zip(names, cells + [""] * len(names), strict=False))
    if any(cell for n, cell in enumerate(cells) if n >= len(names) or not names[n]):
        raise sheet.error(line, "has a value under no heading. Name its column, or remove it.")
    if lacking := next((name for name, cell in row.items() if name and not cell), None):
        raise sheet.error(line, f"has no {lacking}. Fill it in, or remove the row or the column.")
    return row


def _check_spelling(location: Location, column: str, words: set[str]) -> None:
    first: dict[str, str] = {}
    for word in sorted(words):
        if first.setdefault(word.casefold(), word) != word:
            both = f'"{first[word.casefold()]}" and "{word}"'
            raise InputError(f"{location}: {column} has both {both}. Spell them alike, or more unlike.")


def covariate_matrix(animals: list[Animal]) -> NDArray[np.float64]:
    """A column for each number, and one for each word but the first of a covariate."""
    columns: list[list[object]] = []
    for name in animals[0].covariates:
        values: list[object] = [animal.covariates[name] for animal in animals]
        words = [value for value in dict.fromkeys(values) if isinstance(value, str)]
        columns += [[value == word for value in values] for word in words[1:]] if words else [values]
    return np.array(columns, float).reshape(-1, len(animals)).T
