"""An atlas's tree of structures: BrainGlobe's JSON, the Allen Institute's nested JSON, or a CSV table."""

import csv
import difflib
import io
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.text import read_text
from fbdist.formats.scan import blaming

MOST_STRUCTURES, _MOST_BYTES = 30_000, 2**25
_PARENT_KEYS = ("parent_structure_id", "parent_id", "parent")


class Structure(NamedTuple):
    id: int
    acronym: str
    name: str
    #: The ids from the root down to its own.
    path: tuple[int, ...]

    @property
    def depth(self) -> int:
        return len(self.path) - 1


@dataclass(frozen=True)
class Tree:
    location: Location
    structures: tuple[Structure, ...]

    def identity(self) -> str:
        return self.location.identity()

    def find(self, wanted: int | str) -> Structure:
        """By acronym, in which case matters, or by name or id. Raises `LookupError` with advice."""
        if found := self._match(wanted):
            return found
        text = str(wanted).strip()
        raise LookupError(f'the atlas has no structure "{text}". {self._advice(text)}')

    def find_with_side(self, text: str, others: Sequence[str] = ()) -> tuple[Structure | None, str | None]:
        """As in "CP", "CP left" or "left". `others` are the names of regions that may have been meant."""
        if found := self._match(text):
            return found, None
        rest, _, side = text.strip().rpartition(" ")
        if side.lower() == "both" and (found := self._match(rest)):
            return found, None
        if side.lower() not in ("left", "right"):
            rest, side = text, ""
        elif not rest or (found := self._match(rest)):
            return found, side.lower()
        advice = self._advice(rest.strip(), f" {side}".rstrip(), difflib.get_close_matches(text, others, 1))
        raise LookupError(f'there is no region or structure "{text}". {advice}')

    def _match(self, wanted: int | str) -> Structure | None:
        text = str(wanted).strip()
        for matches in (
            [] if isinstance(wanted, int) else [s for s in self.structures if s.acronym == text],
            [s for s in self.structures if _plain(s.name) == _plain(text) and not isinstance(wanted, int)],
            [s for s in self.structures if str(s.id) == text],
        ):
            if len(matches) > 1:
                ids = ", ".join(str(s.id) for s in matches)
                raise LookupError(f'"{text}" names several structures. Give one of their ids: {ids}.')
            if matches:
                return matches[0]
        return None

    def _advice(self, text: str, side: str = "", others: Sequence[str] = ()) -> str:
        found = dict.fromkeys(others, "") | {f"{s.acronym}{side}": f" ({s.name})" for s in self._near(text)}
        near = " or ".join(f'"{name}"{meaning}' for name, meaning in found.items())
        return f"Did you mean {near}?" if near else f"Give an acronym, name or id from {self.location}."

    def _near(self, text: str) -> list[Structure]:
        plain = _plain(text)
        if text.isdecimal() or not plain:
            return []

        parts = Counter(id for structure in self.structures for id in structure.path)

        def likeness(structure: Structure) -> float:
            names = _plain(structure.acronym), _plain(structure.name)
            ratio = max(difflib.SequenceMatcher(None, plain, name).ratio() for name in names)
            # A word of the name, or the stem of one: "callosum", "hippocampus".
            is_part = len(plain) > 4 and plain[: max(5, len(plain) - 2)] in names[1]
            # Of those, a large division is more likely meant than a small part.
            return max(ratio, 0.75 + ratio / 10 + min(parts[structure.id], 10) / 200) if is_part else ratio

        ranked = sorted(((likeness(s), s) for s in self.structures), key=lambda pair: -pair[0])[:3]
        return [s for score, s in ranked if score >= max(0.6, ranked[0][0] - 0.08)]


def _plain(name: str) -> str:
    return " ".join(re.findall(r"\w+", name.casefold()))


def read_tree(location: Location) -> Tree:
    text = read_text(location, _MOST_BYTES)
    with blaming(location, "a tree of structures, each with id, acronym, name and parent_structure_id"):
        if text.lstrip().startswith(("[", "{")):
            data = json.loads(text)
            data = data.get("msg", [data]) if isinstance(data, dict) else data
            rows: Iterable[dict[str, Any]] = _flattened(data, None)
        else:
            rows = csv.DictReader(io.StringIO(text), delimiter=max(",;\t", key=text.partition("\n")[0].count))
        entries = [_entry({str(key).strip().lower(): value for key, value in row.items()}) for row in rows]
    entries = [entry for entry in entries if entry[0]]
    parents = {id: parent for id, _, _, parent in entries}
    if not 0 < len(entries) <= MOST_STRUCTURES:
        raise InputError(f"{location}: has {len(entries):,} structures. Give 1 to {MOST_STRUCTURES:,}.")
    if len(parents) < len(entries) or not all(0 < id < 2**32 for id in parents):
        raise InputError(
            f"{location}: has an id twice, or one outside 1 to 2³². Give each structure its own."
        )

    def path_of(id: int) -> tuple[int, ...]:
        path = [id]
        while parent := parents[path[0]]:
            if parent not in parents or parent in path:
                problem = "its own descendant" if parent in path else "not listed"
                raise InputError(f"{location}: the parent of {path[0]}, {parent}, is {problem}. Correct it.")
            path.insert(0, parent)
        return tuple(path)

    return Tree(location, tuple(Structure(id, short, name, path_of(id)) for id, short, name, _ in entries))


def _flattened(nodes: list[dict[str, Any]], parent: Any) -> Iterator[dict[str, Any]]:
    for node in nodes:
        yield {"parent": parent} | node
        yield from _flattened(node.get("children") or [], node["id"])


def _entry(row: dict[str, Any]) -> tuple[int, str, str, int]:
    """The id, acronym, name and parent, which is 0 for a root."""
    path = re.findall(r"\d+", str(row.get("structure_id_path") or ""))
    given = next((row[key] for key in _PARENT_KEYS if row.get(key) not in (None, "")), 0)
    id, parent = int(row["id"]), int(path[-2]) if len(path) > 1 else int(float(given))
    name = str(row["name"]).strip()
    return id, str(row.get("acronym") or name).strip(), name, 0 if parent == id else max(parent, 0)
