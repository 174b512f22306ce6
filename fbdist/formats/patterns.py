"""Patterns that name their numbers, such as `s{section}/tile_{tile}.tif`."""

import re

from fbdist.errors import InputError
from fbdist.files.location import Location, is_stray

_FIELD = re.compile(r"\{(\w+)\}")
#: Fiji writes a letter for each digit.
_FIJI = {"i": "tile", "x": "column", "y": "row"}


def fields_of(pattern: Location) -> set[str]:
    return set(map(_field_name, _FIELD.findall(pattern.url)))


def _field_name(written: str) -> str:
    return _FIJI.get(written[0], written) if len(set(written)) == 1 else written


def files_matching(pattern: Location) -> list[tuple[dict[str, int], Location]]:
    """What exists under a pattern, each with its numbers by field. Leading zeros do not matter."""
    found = _matches(pattern)
    if not found:
        raise InputError(f"{pattern}: matches no file. Check the path.")
    seen: dict[tuple[int, ...], Location] = {}
    for numbers, location in found:
        if (other := seen.setdefault(tuple(numbers.values()), location)) != location:
            raise InputError(f"{other} and {location.name} claim the same place. Remove one.")
    return sorted(found, key=lambda match: tuple(match[0].values()))


def _matches(pattern: Location) -> list[tuple[dict[str, int], Location]]:
    if not fields_of(pattern):
        return [({}, pattern)]
    parts, found = _FIELD.split(pattern.name), []
    fields, wanted = (
        list(map(_field_name, parts[1::2])),
        re.compile(r"(\d+)".join(map(re.escape, parts[::2]))),
    )
    for above, folder in _matches(pattern.parent):
        for entry in folder.entries() if (known := folder.stat()) and known.is_dir else []:
            if (match := wanted.fullmatch(entry.name)) and not is_stray(entry.name):
                numbers = dict(above)
                if all(
                    numbers.setdefault(f, int(n)) == int(n)
                    for f, n in zip(fields, match.groups(), strict=True)
                ):
                    found.append((numbers, folder / entry.name))
    return found
