"""Refusing a run that would harm its own input, or a file that fbdist did not write."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from fbdist.engine.plan import Plan
from fbdist.engine.reuse import Holdings
from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.overlap import side_by_side
from fbdist.storage.ownership import RECORD

_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_MOST_LINKS = 2000
#: The folders of a result, beside its images, in which runs delete.
_OURS = ("record", "work")


def check_places(plan: Plan) -> None:
    """No input lies in the result, by any way, and the result lies in no store that is read."""
    output = plan.folder.location
    output.check_name()
    named = dict.fromkeys([*plan.inputs, *(part for item in _scans(plan) for part in item.parts)])
    for location in (*named, *(link for folder in named for link in _links_in(folder))):
        if output.really_holds(location):
            how = "" if output.holds(location) else ", through a link"
            raise plan.error("output", f"holds the input {location}{how}. Give a folder of its own.")
        if location.really_holds(output) and any((location / mark).exists() for mark in _ZARR_MARKS):
            raise plan.error("output", f"lies inside the input {location}. Give a folder of its own.")


def _links_in(folder: Location) -> list[Location]:
    """A folder of slices, or a store's levels, may be links to anywhere."""
    if not folder.is_local or not os.path.isdir(folder.url):
        return []
    with contextlib.suppress(PermissionError), os.scandir(folder.url) as entries:
        return [folder / entry.name for entry in itertools.islice(entries, _MOST_LINKS) if entry.is_symlink()]
    return []


def check_voxels(plan: Plan) -> None:
    """A header without voxels can be planned, but not run."""
    if cause := next((item.hollow for item in _scans(plan) if item.hollow), None):
        raise InputError(cause)


def _scans(plan: Plan) -> list[Any]:
    return [item for stage in plan.stages for item in stage.reads if hasattr(item, "hollow")]


def check_room(plan: Plan, held: Holdings) -> None:
    """Nothing that the run would delete or overwrite is an input or somebody else's."""
    folder, stored = held.folder, held.current | held.outdated
    to_write = [record for name, record in held.wanted.items() if not held.is_complete(name)]
    touched = {path for record in (*to_write, *held.outdated.values()) for path in record.outputs}
    named = dict.fromkeys(_files_named(plan.job.model_copy(update={"output": None, "start_from": None})))
    for location in filter(folder.location.really_holds, named):
        if any((folder / path).really_holds(location) for path in (*touched, *_OURS)):
            raise plan.error("output", f"would overwrite the input {location}. Copy that elsewhere.")

    def is_in_the_way(pair: tuple[str, str]) -> bool:
        name, path = pair
        if (entry := (folder / path).stat()) is None:
            return False
        if owners := [record for record in stored.values() if path in record.outputs]:
            return not entry.is_dir and all(folder.was_replaced(record, path) for record in owners)
        if any(f"{listed}/".startswith(f"{path}/") for listed in folder.contents(name) or ()):
            return False  # only its record has gone
        return not entry.is_dir or any((folder / f"{path}/{mark}").exists() for mark in _ZARR_MARKS)

    if stored or folder.read_summary():
        pairs = [(r.name, path) for r in to_write for path in r.outputs if not path.startswith(RECORD)]
        for (_, path), found in zip(pairs, side_by_side(is_in_the_way, pairs), strict=True):
            if found:
                raise InputError(
                    f"{folder / path}: is not as fbdist wrote it, and the job would overwrite it. "
                    "Move, rename or delete it."
                )


def _files_named(value: Any) -> Iterator[Location]:
    if isinstance(value, Location):
        yield value
    elif isinstance(value, BaseModel | dict):
        yield from _files_named(list(dict(value).values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _files_named(item)
