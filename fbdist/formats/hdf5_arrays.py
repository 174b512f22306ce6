"""Which array of an HDF5 file is meant. It may be a series of numbered datasets, one after the other."""

import re
from collections import defaultdict
from contextlib import suppress
from typing import Any

import h5py

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.hdf5_links import Node, find, text
from fbdist.formats.scan import ScanChoice, choose_dataset
from fbdist.formats.slice_names import matches, natural_order, of_one_channel, ordered_slices, pattern_of

Shapes = dict[str, tuple[int, ...]]
#: Fewer numbered images are separate ones, unless they are the linked parts of a detector's recording.
_LEAST_SLICES, _PART = 3, re.compile(r"(.*/)?data_\d{6}")


def choose_arrays(location: Location, selection: ScanChoice, step: int = 1) -> tuple[list[Node], list[str]]:
    """The datasets, and warnings. A `step` of -1 reverses the shapes that messages show."""
    wanted = selection.dataset
    path = (wanted or "").strip("/")
    for _ in range(8):  # NeXus points from the root to the entry, to its data, to the signal.
        if (node := find(location, path)) is None:
            break
        with node.opened() as item:
            if isinstance(item, h5py.Dataset):
                return [node], []
            if not (child := text(item, "signal") or text(item, "default")):
                break
        path = f"{path}/{child}"
    nodes, shapes = _arrays(location, step)
    if wanted and (inside := {n: s for n, s in shapes.items() if n.startswith(f"{path.strip('/')}/")}):
        shapes, wanted = inside, None
    if selection.pattern and (names := [n for n in shapes if matches(n, selection.pattern.strip("/"))]):
        series, name = {"": names}, ""
    else:
        series = _series(shapes)
        members = {name for names in series.values() for name in names}
        offered = {name: shape for name, shape in shapes.items() if name not in members}
        for pattern, names in series.items():
            offered[pattern] = (sum(_depth(shapes[name]) for name in names), *shapes[names[0]][-2:])
        if parts := [pattern for pattern, names in series.items() if _PART.fullmatch(names[0])]:
            offered = {pattern: offered[pattern] for pattern in parts}  # The rest calibrates the detector.
        name = choose_dataset(location, offered, wanted)
    if name not in series:
        return [nodes[name]], []
    names = sorted(series[name], key=natural_order)
    if of_one_channel(location, names, 0):
        raise InputError(
            f"{location}: has an array for each channel. Set `dataset` to one of: {', '.join(names[:10])}."
        )
    names, _, warnings, *_ = ordered_slices(location, names)
    if odd := next((n for n in names if len(shapes[n]) > 3 or shapes[n][-2:] != shapes[names[0]][-2:]), None):
        raise InputError(f"{location}: {odd} is no slice like {names[0]}. Set `dataset` to one of them.")
    stacked = f"{location}: the arrays {names[0]} to {names[-1]} are read as one stack of slices."
    return [nodes[name] for name in names], warnings + [stacked] * (len(names) > 1 and not selection.pattern)


def _depth(shape: tuple[int, ...]) -> int:
    return shape[0] if len(shape) == 3 else 1


def _arrays(location: Location, step: int) -> tuple[dict[str, Node], Shapes]:
    nodes, shapes, linked = {}, {}, []

    def note(path: str, item: Any, node: Node) -> None:
        is_numeric = isinstance(item, h5py.Dataset) and (item.dtype.kind in "biufc" or item.dtype.names)
        if is_numeric and item.shape and not path.startswith("#"):
            nodes[path], shapes[path] = node, item.shape[::step]

    with Node(location, "/").opened() as root:
        root.visititems(lambda path, item: note(path, item, Node(location, path)))
        root.visititems_links(
            lambda path, link: linked.append(path) if isinstance(link, h5py.ExternalLink) else None
        )
    for path in linked:
        with suppress(*[InputError] * (bool(shapes) and not _PART.fullmatch(path))):
            if node := find(location, path):
                with node.opened() as item:
                    note(path, item, node)
    return nodes, shapes


def _series(shapes: Shapes) -> dict[str, list[str]]:
    """The numbered slices of each group, by a pattern that picks them."""
    alike = defaultdict(list)
    for path, shape in shapes.items():
        group, _, name = path.rpartition("/")
        if len(shape) in (2, 3) and (_depth(shape) == 1 or _PART.fullmatch(path)):
            alike[group, re.sub(r"\d+", "*", name), shape[-2:]].append(path)
    series = (names for names in alike.values() if len(names) >= _LEAST_SLICES or _PART.fullmatch(names[0]))
    return {pattern_of(names, list(shapes)): names for names in series}
