"""Stored streamlines as a lazy sequence."""

import functools
import operator
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import ValidationError

from fbdist.api.arguments import explained
from fbdist.api.arrays import LazyArray
from fbdist.errors import InputError
from fbdist.figures.pyramid import same_frame
from fbdist.files.location import Location
from fbdist.geometry.bundle import offsets_of
from fbdist.job.section import suggestion
from fbdist.job.tracking import Direction
from fbdist.methods.bundles.shape import runs_along
from fbdist.reference.atlas.stored import through_region
from fbdist.stages.analysis.masks import through_array, through_mask
from fbdist.stages.analysis.selection import Selection
from fbdist.stages.export import files as export
from fbdist.stages.regions.lookup import Sampler
from fbdist.storage.values import StreamlineValues

Points = NDArray[np.float64]


class Streamlines(Sequence[Points]):
    """Each streamline is an (n, 3) array of x, y, z in micrometres. They are in seed order.

    The methods that choose some of them return a `Streamlines` again, so they can be chained.
    """

    def __init__(self, selection: Selection, values: Mapping[str, StreamlineValues]) -> None:
        self._selection, self._store, self._values = selection, selection.store, values
        self._columns = export.columns_of(selection, values.values())
        self._offsets = functools.lru_cache(16)(lambda batch: offsets_of(self._store.kept(batch)[1]))

    def __len__(self) -> int:
        return len(self._selection)

    def __repr__(self) -> str:
        return f"<{len(self):,} lazy streamlines>"

    @overload
    def __getitem__(self, index: int) -> Points: ...

    @overload
    def __getitem__(self, index: slice) -> list[Points]: ...

    @overload
    def __getitem__(self, index: NDArray[Any]) -> Sequence[Points]: ...

    @explained
    def __getitem__(self, index: int | slice | NDArray[Any]) -> Points | Sequence[Points]:
        """Booleans, or rising integers, choose lazily and give a `Streamlines` again."""
        if not isinstance(index, slice) and np.ndim(index):
            chosen = np.asarray(index, None if np.size(index) else int)
            if (
                chosen.ndim > 1
                or chosen.dtype.kind not in "biu"
                or (chosen.dtype == bool and len(chosen) != len(self))
            ):
                found = f"is {chosen.dtype} of shape {chosen.shape}"
                raise InputError(f"index: {found}. Give integers, or one boolean for each of {len(self):,}.")
            if (np.diff(places := self.indices[chosen]) > 0).all():
                return Streamlines(Selection(self._store, places), self._values)
            return [self[number] for number in chosen.tolist()]
        index = index if isinstance(index, slice) else operator.index(index)
        picked, store = range(len(self))[index], self._store
        if isinstance(picked, range):
            return [self[number] for number in picked]
        place = picked if self._selection.indices is None else self._selection.indices[picked]
        batch = int(np.searchsorted(store.firsts, place, "right")) - 1
        start, stop = self._offsets(batch)[place - store.firsts[batch] :][:2]
        return store.points_um(store.points(batch, start, stop))

    def __iter__(self) -> Iterator[Points]:
        for bundle in self._selection.pieces():
            yield from np.split(self._store.points_um(bundle.points), bundle.offsets[1:-1])

    @property
    def indices(self) -> NDArray[np.int64]:
        """The place of each among all of the result's."""
        return np.arange(len(self)) if self._selection.indices is None else self._selection.indices.copy()

    @property
    def value_names(self) -> list[str]:
        return list(self._columns)

    @explained
    def values(self, name: str) -> NDArray[Any]:
        """One value for each streamline, such as "length_um", "tortuosity" or "cluster"."""
        if name not in self._columns:
            remedy = (
                suggestion(name, self.value_names) if self._columns else "Add analysis.measures to the job."
            )
            raise InputError(f'the streamlines have no value "{name}". {remedy}')
        return self._columns[name].whole()

    @explained
    def along(self, map: LazyArray) -> Iterator[NDArray[Any]]:
        """For each streamline, the nearest voxel of one of the result's maps at each of its points."""
        layer = map._layer
        if layer.encoding.channels is not None:
            raise InputError(f"{layer.name}: has several values in a voxel. Give one of result.maps.")
        if not same_frame(layer.grid, self._store.grid):
            raise InputError(
                f"{layer.name}: lies in another space than these streamlines. Give a map of theirs."
            )
        sampler = Sampler(layer.values, layer.grid, self._store.grid)
        pieces = self._selection.pieces()
        return (part for b in pieces for part in np.split(sampler.at(b.points), b.offsets[1:-1]))

    @explained
    def through_box(self, low_um: ArrayLike, high_um: ArrayLike) -> "Streamlines":
        """Those that touch the box between two corners (x, y, z). Only those that come near it are read."""
        low, high = np.asarray(low_um, np.float64), np.asarray(high_um, np.float64)
        if low.shape != (3,) or high.shape != (3,) or not (low <= high).all():
            raise InputError(
                f"box: {low} to {high} is no box. Give the lowest x, y, z, and then the highest."
            )
        return Streamlines(self._selection.through_box(low, high), self._values)

    @explained
    def through_region(self, name: str | int) -> "Streamlines":
        """Those that pass through one of the job's `regions`, or else through a structure of its atlas.

        A structure is given by acronym, name or id, and includes its descendants. "CP left" takes one side.
        """
        return Streamlines(
            through_region(self._selection, self._values.get("regions"), str(name)), self._values
        )

    @explained
    def through_mask(
        self, path: "str | os.PathLike[str] | ArrayLike", label: int | None = None
    ) -> "Streamlines":
        """Those that pass through the nonzero voxels of a volume, or through those that hold `label`.

        The volume is a file, or an array with the scan's shape.
        """
        if isinstance(path, str | os.PathLike):
            return Streamlines(through_mask(self._selection, Location.parse(path), label), self._values)
        return Streamlines(through_array(self._selection, np.asarray(path), label), self._values)

    @explained
    def in_direction(
        self, axis: str | Sequence[float], within: float | None = None, beyond: float | None = None
    ) -> "Streamlines":
        """Those that run, from end to end, `within` some degrees of an axis, or `beyond` some, or both.

        The axis is "x", "y", "z" or a vector (x, y, z). Given alone, it must be their strongest component.
        """
        try:
            vector = axis if isinstance(axis, str) else np.ravel(axis).tolist()
            way = Direction.model_validate({"axis": vector, "within": within, "beyond": beyond})
        except ValidationError as error:
            fault = error.errors()[0]
            key, message = ".".join(map(str, ("direction", *fault["loc"][:1]))), fault["msg"]
            raise InputError(f"{key}: {message.removeprefix('Value error, ')}") from None
        chosen = self._selection.passing(
            lambda bundle: runs_along(bundle, way.vector, way.within, way.beyond)
        )
        return Streamlines(chosen, self._values)

    @explained
    def in_cluster(self, number: int) -> "Streamlines":
        if "cluster" not in self._columns:
            raise InputError(
                "the streamlines have no clusters. Add analysis.clusters to the job, and run again."
            )
        labels = Selection(self._store).column(self._values["clusters"], "cluster")
        count = max((int(piece.max()) + 1 for piece in labels.pieces()), default=0)
        if not -1 <= number < count:
            raise InputError(f"there is no cluster {number}. The result has {count:,}, numbered from 0.")
        chosen = self._selection.where(self._values["clusters"], "cluster", lambda found: found == number)
        return Streamlines(chosen, self._values)

    @explained
    def sample(self, count: int, random_seed: int = 0) -> "Streamlines":
        """`count` of them at random, still in seed order; all of them if there are no more."""
        if count < 0 or random_seed < 0:
            raise InputError(f"sample: {min(count, random_seed)} is negative. Give zero or more.")
        return Streamlines(self._selection.sample(count, random_seed), self._values)

    @explained
    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write .tck, .trk, .trx or .vtp in world millimetres, or the values as .csv."""
        target = Location.parse(path)
        format = target.name.rpartition(".")[2].lower()
        if format not in (*export.STREAMLINE_WRITERS, "csv"):
            raise InputError(
                f"{target}: names no format for streamlines. End it in .tck, .trk, .trx, .vtp or .csv."
            )
        export.write_streamlines(self._selection, self._columns, format, target)
