"""A stored result, opened lazily."""

import os
from collections.abc import Mapping
from typing import Any

from fbdist.api.arguments import explained
from fbdist.api.arrays import LazyArray
from fbdist.api.streamlines import Streamlines
from fbdist.api.tables import Tables
from fbdist.errors import InputError
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.job.section import suggestion
from fbdist.stages.analysis.selection import Selection
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import SUFFIX, Layer
from fbdist.storage.streamlines import StreamlineStore
from fbdist.storage.values import StreamlineValues


class Result:
    """Offers only what finished stages wrote. Get one from `run` or `open_result`."""

    def __init__(self, folder: ResultFolder) -> None:
        self._folder = folder
        #: The content of `run.json`.
        self.summary: dict[str, Any] = folder.summary()
        self._finished = folder.finished()

    def __repr__(self) -> str:
        return f"<fbdist result at {self._folder.location}>"

    def _finished_location(self, name: str, remedy: str) -> Location:
        if name not in self._finished:
            remedy = remedy if self.summary["status"] == "done" else "Its run did not end"
            raise InputError(
                f"{self._folder.location}: has no {name.partition('.')[0]}. {remedy}; run it again."
            )
        return self._folder / name

    def _array(self, name: str, remedy: str) -> LazyArray:
        return LazyArray(Layer.open(self._finished_location(name + SUFFIX, remedy)))

    @handle
    def directions(self) -> LazyArray:
        """float32 (z, y, x, 3), components x, y, z; of unit length, or zero where masked."""
        return self._array("directions", "Turn off fod.only and tracking.only")

    @handle
    def fod(self) -> LazyArray:
        """float32 (z, y, x, coefficient) per cell, in MRtrix3's basis."""
        return self._array("fod", "Add fod to the job")

    @handle
    def peaks(self) -> LazyArray:
        """float32 (z, y, x, 9) per cell: x, y, z of up to three peaks, the highest first; else zero."""
        return self._array("fod_peaks", "Add analysis.peaks to the job")

    @explained
    def image(self, name: str) -> LazyArray:
        """Any image of the result by name: a map, or one with several values in a voxel, such as fod."""
        names = [
            path.removesuffix(SUFFIX) for path in self._finished if path.endswith(SUFFIX) and "/" not in path
        ]
        if name == "volume" and name not in names and "filters" in self.summary.get("stages", ()):
            from fbdist.api.filtered import FilteredScan

            return LazyArray(FilteredScan(self._folder))
        if name not in names:
            raise InputError(
                f'{self._folder.location}: has no map "{name}". {suggestion(name, sorted(names))}'
            )
        return LazyArray(Layer.open(self._folder / (name + SUFFIX)))

    @handle
    def maps(self) -> Mapping[str, LazyArray]:
        """Every scalar map (z, y, x), by name."""
        names = [path for path in self._finished if path.endswith(SUFFIX) and "/" not in path]
        layers = [Layer.open(self._folder / name) for name in sorted(names) if name != "volume" + SUFFIX]
        return {layer.name: LazyArray(layer) for layer in layers if layer.encoding.channels is None}

    @handle
    def tables(self) -> Tables:
        """Every table by name, as in `result.tables["regions"]["odi"]`."""
        return Tables(self._folder, self._finished)

    @handle
    def streamlines(self) -> Streamlines:
        """A sequence of (n, 3) arrays of x, y, z in micrometres, in seed order."""
        return self._streamlines("streamlines.zarr", "Add tracking to the job")

    @handle
    def centroids(self) -> Streamlines:
        """The centroid of each cluster, in the order of the clusters' numbers."""
        return self._streamlines("centroids.zarr", "Add analysis.clusters to the job")

    def _streamlines(self, name: str, remedy: str) -> Streamlines:
        store = StreamlineStore.open(self._finished_location(name, remedy))
        return Streamlines(Selection(store), StreamlineValues.among(store, self._finished))


@explained
def open_result(output: "str | os.PathLike[str]") -> Result:
    """Open the output folder of a run."""
    return Result(ResultFolder(Location.parse(output)))
