"""A stored result, opened lazily."""

import os
from collections.abc import Mapping
from typing import Any

from fbdist.api.arrays import LazyArray
from fbdist.api.streamlines import Streamlines
from fbdist.errors import InputError
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.storage import streamlines
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import SUFFIX, Layer


class Result:
    """Offers only what finished stages wrote. Get one from `run` or `open_result`."""

    def __init__(self, folder: ResultFolder) -> None:
        self._folder = folder
        #: The content of `run.json`.
        self.summary: dict[str, Any] = folder.summary()
        self._finished = folder.finished()

    def __repr__(self) -> str:
        return f"<fbdist result at {self._folder.location}>"

    def _finished_location(self, name: str, section: str) -> Location:
        if name not in self._finished:
            remedy = (
                f"Add {section} to the job" if self.summary["status"] == "done" else "Its run did not end"
            )
            raise InputError(
                f"{self._folder.location}: has no {name.partition('.')[0]}. {remedy}; run it again."
            )
        return self._folder / name

    def _array(self, name: str, section: str) -> LazyArray:
        return LazyArray(Layer.open(self._finished_location(name + SUFFIX, section)))

    @handle
    def directions(self) -> LazyArray:
        """float32 (z, y, x, 3), components x, y, z; of unit length, or zero where masked."""
        return self._array("directions", "orientation")

    @handle
    def fod(self) -> LazyArray:
        """float32 (z, y, x, coefficient) per cell, in MRtrix3's basis."""
        return self._array("fod", "fod")

    @handle
    def maps(self) -> Mapping[str, LazyArray]:
        """Every scalar map (z, y, x), by name."""
        names = [path for path in self._finished if path.endswith(SUFFIX) and "/" not in path]
        layers = [Layer.open(self._folder / name) for name in sorted(names) if name != "volume" + SUFFIX]
        return {layer.name: LazyArray(layer) for layer in layers if layer.encoding.channels is None}

    @handle
    def streamlines(self) -> Streamlines:
        """A sequence of (n, 3) arrays of x, y, z in micrometres, in seed order."""
        return Streamlines(
            streamlines.StreamlineStore.open(self._finished_location(streamlines.NAME, "tracking"))
        )


def open_result(output: "str | os.PathLike[str]") -> Result:
    """Open the output folder of a run."""
    return Result(ResultFolder(Location.parse(output)))
