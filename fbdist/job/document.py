"""A job file's YAML: its values, and where each was written."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import yaml

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.text import read_text
from fbdist.job.yaml_loader import JobLoader, OverLimit

MOST_BYTES = 2**20
Key = tuple[str | int, ...]


@dataclass
class Document:
    name: str
    data: dict[str, Any]
    places: dict[Key, str] = field(default_factory=dict)
    #: Numbers such as 10.000, whose point may part thousands.
    grouped: dict[Key, str] = field(default_factory=dict)

    @classmethod
    def read(cls, location: Location) -> "Document":
        document = cls(str(location), {})
        text = read_text(location, MOST_BYTES)
        try:
            loader = JobLoader(_with_spaces(text))
            root = loader.get_single_node()
            if not isinstance(root, yaml.MappingNode):
                raise InputError(f"{location}: is not a job. A job has the keys input and output, at least.")
            document._note_places(root, ())
            document.data = loader.construct_document(root)
        except (yaml.YAMLError, ValueError) as error:
            mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or error
            place = f"{location}:{mark.line + 1}" if mark else str(location)
            if isinstance(error, OverLimit):
                raise InputError(f"{place}: {problem}. Simplify it.") from None
            remedy = "Check indentation, colons and brackets."
            if "escape" in str(problem):
                remedy = "Write a path with forward slashes, or in single quotes."
            elif "\\t" in str(problem):
                remedy = "Indent with spaces, not tabs."
            raise InputError(f"{place}: is not valid YAML: {problem}. {remedy}") from None
        return document

    def _note_places(self, node: yaml.Node, key: Key) -> None:
        children: list[tuple[str | int, yaml.Node, yaml.Node]] = []
        if isinstance(node, yaml.MappingNode):
            children = [(str(name.value), name, value) for name, value in node.value]
        elif isinstance(node, yaml.SequenceNode):
            children = [(index, item, item) for index, item in enumerate(node.value)]
        for name, start, value in children:
            child, place = (*key, name), f"{self.name}:{start.start_mark.line + 1}"
            if (
                isinstance(node, yaml.MappingNode)
                and node.flow_style
                and str(name)[:1].isdecimal()
                and not value.value
            ):
                raise InputError(
                    f'{place}: {dotted(key)}: a comma splits a number before "{name}". Use a decimal point.'
                )
            if isinstance(value, yaml.ScalarNode) and re.fullmatch(r"[1-9]\d{0,2}\.000", value.value):
                self.grouped[child] = value.value
            if child in self.places:
                raise InputError(f"{place}: {dotted(child)}: is also at {self.places[child]}. Keep one.")
            self.places[child] = place
            self._note_places(value, child)

    def set(self, dotted_key: str, value: Any, place: str) -> None:
        """Give a key a value, as if it had been written in the file. A number indexes a list."""
        key: list[str | int] = []
        parent: Any = self.data
        parts = dotted_key.split(".")
        for part in parts:
            in_list = isinstance(parent, list)
            if in_list and not (part.isdecimal() and int(part) < len(parent)):
                raise InputError(f"{place}: {dotted(key)} is a list of {len(parent)}. Index it from 0.")
            key.append(int(part) if in_list else part)
            if len(key) == len(parts):
                parent[key[-1]] = value
                break
            child = parent[key[-1]] if in_list else parent.get(part)
            # Copied, since a YAML alias may share it with another key.
            parent[key[-1]] = child.copy() if isinstance(child, dict | list) else {}
            parent = parent[key[-1]]
        self.places = {k: v for k, v in self.places.items() if list(k[: len(key)]) != key}
        self.grouped = {k: v for k, v in self.grouped.items() if k in self.places}
        self.places[tuple(key)] = place

    def place_of(self, key: Sequence[str | int]) -> str:
        """Where the key, or else the nearest section around it, was written."""
        known = (self.places.get(tuple(key[:n])) for n in range(len(key), 0, -1))
        return next(filter(None, known), self.name)

    def error(self, dotted_key: str, message: str) -> InputError:
        key = [int(part) if part.isdecimal() else part for part in dotted_key.split(".")]
        return InputError(f"{self.place_of(key)}: {dotted_key}: {message}")


def _with_spaces(text: str) -> str:
    """YAML refuses tabs. They become spaces, unless other lines are indented by spaces."""
    if not re.search(r"(?m)^\t* +[^\s#]", text):
        text = re.sub(r"(?m)^\t+", lambda tabs: "    " * len(tabs[0]), text)
    return re.sub(r"(?m)(?<=[:,-])\t+|[ \t]+$|\t+(?=#)", lambda gap: " ", text) if "\t" in text else text


def dotted(key: Sequence[str | int]) -> str:
    return ".".join(map(str, key))


def parse_setting(setting: str) -> tuple[str, Any]:
    """The key and value of a `--set KEY=VALUE`."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise InputError(f'--set {setting}: write KEY=VALUE, as in --set "orientation.rho=4 vox".')
    try:
        return key.strip(), yaml.load(text, JobLoader)
    except (yaml.YAMLError, ValueError):
        raise InputError(
            f"--set {key}: the value is not valid YAML. Check its brackets and quotes."
        ) from None
