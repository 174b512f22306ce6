"""The job of one scan: the template, with the scan put in and its side file laid over."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

from fbdist.files.location import Location
from fbdist.job.document import Document, Key, dotted
from fbdist.job.load import LoadedJob, check
from fbdist.job.section import AnchoredText
from fbdist.sweep.inbox import Arrival

#: Stands for the scan's own path, for a scan that is a folder of several inputs.
PLACEHOLDER = "{scan}"


def job_for(template: Document, base: Location, arrival: Arrival, output: Location) -> LoadedJob:
    """`base` is where the template's relative paths start. A side file's start at the inbox."""
    document = copy.deepcopy(template)
    for location in arrival.side_files:
        side = Document.read(location)
        side.data = _with_texts(side.data, functools.partial(AnchoredText.at, location.parent))
        for key, value in _leaves(side.data, ()):
            if dotted(key) == "output":
                raise side.error("output", "is set by the sweep. Leave it out.")
            document.set(dotted(key), value, side.place_of(key))
    names_the_scan = PLACEHOLDER in repr(document.data.get("input"))
    url = arrival.location.url
    document.data = _with_texts(
        document.data, lambda text: text.replace(PLACEHOLDER, url) if PLACEHOLDER in text else text
    )
    if not names_the_scan:
        document.set("input.path", url, str(arrival.location))
    document.set("output", output.url, "--output")
    return check(document, base)


def _leaves(data: Any, key: Key) -> Iterator[tuple[Key, Any]]:
    if isinstance(data, dict) and (data or not key):
        for name, value in data.items():
            yield from _leaves(value, (*key, str(name)))
    else:
        yield key, data


def _with_texts(data: Any, change: Callable[[str], str]) -> Any:
    if isinstance(data, dict):
        return {name: _with_texts(value, change) for name, value in data.items()}
    if isinstance(data, list):
        return [_with_texts(value, change) for value in data]
    return change(data) if isinstance(data, str) else data
