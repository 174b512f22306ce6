"""Stored layers as lazy arrays."""

import math
import operator
import os
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fbdist.api.arguments import explained
from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Triple, three
from fbdist.methods.field import unit_directions
from fbdist.stages.export.files import format_notes
from fbdist.stages.export.images import write_image
from fbdist.storage.layer import Layer

#: Methods of an array that read the whole of a lazy one.
_WHOLE = {
    "all",
    "any",
    "astype",
    "copy",
    "flatten",
    "max",
    "mean",
    "min",
    "ravel",
    "reshape",
    "std",
    "sum",
    "T",
}


class LazyArray(NDArrayOperatorsMixin):
    """Reads only what is indexed. Axes are (z, y, x), then the components if there are any.

    NumPy's functions and operators read all of it. `dask.array.from_array` keeps it lazy.
    """

    __hash__ = object.__hash__

    def __init__(self, layer: Layer) -> None:
        self._layer = layer
        encoding = layer.encoding
        self.shape: tuple[int, ...] = layer.grid.shape + (
            () if encoding.channels is None else (encoding.channels,)
        )
        self.dtype: np.dtype[Any] = layer.dtype if encoding.unit == 1 else np.dtype(np.float32)
        #: The sides of a voxel, as (z, y, x).
        self.voxel_size_um: Triple = layer.grid.voxel_um
        #: The centre of the first voxel, as (z, y, x).
        self.origin_um: Triple = layer.grid.origin_um

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def chunks(self) -> tuple[int, ...]:
        """The shape of the pieces in which it is stored."""
        return self._layer.stored_chunk + self.shape[3:]

    @explained
    def level(self, number: int) -> "LazyArray":
        """The same at a coarser level of its pyramid. Each has about half the voxels a side of the last."""
        levels = self._layer.levels()
        if not 0 <= operator.index(number) < len(levels):
            raise InputError(f"level: {self._layer.name} has no level {number}. Give 0 to {len(levels) - 1}.")
        return LazyArray(levels[number])

    def __getattr__(self, name: str) -> Any:
        if name not in _WHOLE:
            raise AttributeError(f"a lazy array has no {name!r}; read it first, as in array[...].{name}")
        return getattr(self[...], name)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, LazyArray) for each in options.get("out", ())):
            raise InputError(f"{self._layer.name}: cannot be changed. Change a copy, from array[...].")
        return getattr(ufunc, method)(*(a[...] if isinstance(a, LazyArray) else a for a in inputs), **options)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self._layer.name}: lazy {self.dtype} array of shape {self.shape}>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        given = key if isinstance(key, tuple) else (key,)
        if any(part is None or np.ndim(part) > 1 for part in given if part is not Ellipsis):
            return self[...][tuple(part[...] if isinstance(part, LazyArray) else part for part in given)]
        parts = self._one_per_axis(key)
        starts, stops, within = zip(*map(_bounds, parts[:3], self.shape), strict=False)
        layer, box = self._layer, Box(three(starts), three(stops))
        if layer.encoding.kind == "axis" and layer.encoding.channels == 3:
            values = unit_directions(layer.read(box))
        else:
            values = layer.values(box)
            values = np.ascontiguousarray(np.moveaxis(values, 0, -1)) if values.ndim == 4 else values
        return values[(*within, *parts[3:])]

    @explained
    def save(
        self,
        path: "str | os.PathLike[str]",
        low_um: ArrayLike = -math.inf,
        high_um: ArrayLike = math.inf,
        *,
        rgb: bool = False,
    ) -> list[str]:
        """Write the voxels that touch a box (x, y, z), by default all, as .nii.gz, .ome.tif or .vti.

        With `rgb`, directions become colours. Returns remarks on the file, such as its being NIfTI-2.
        """
        target, grid = Location.parse(path), self._layer.grid
        low, high = (np.floor(grid.index_xyz(corner) + 0.5)[::-1] for corner in (low_um, high_um))
        box = Box(*(three(map(int, ends.clip(0, grid.shape))) for ends in (low, high + 1)))
        if not box.size:
            raise InputError(f"box: holds no voxel of {self._layer.name}. Give one that meets the scan.")
        write_image(self._layer, target, box, rgb)
        return format_notes(box.shape, target)

    def _one_per_axis(self, key: Any) -> list[Any]:
        parts = list(key) if isinstance(key, tuple) else [key]
        at = next((n for n, part in enumerate(parts) if part is Ellipsis), len(parts))
        given = parts[:at] + parts[at + 1 :]
        if len(given) > self.ndim:
            raise IndexError(f"{len(given)} indices for an array of {self.ndim} axes")
        return given[:at] + [slice(None)] * (self.ndim - len(given)) + given[at:]


def _bounds(part: Any, length: int) -> tuple[int, int, Any]:
    """The range that an index touches, and the same index within that range."""
    if isinstance(part, slice):
        picked = range(length)[part]
        if not picked:
            return 0, 0, slice(None)
        low, high = sorted((picked[0], picked[-1]))
        return low, high + 1, slice(None, None, picked.step)
    if np.ndim(part) == 1:
        chosen = np.arange(length)[np.asarray(part, None if len(part) else int)]
        low = int(chosen.min(initial=length))
        return low, max(low, int(chosen.max(initial=-1)) + 1), chosen - low
    try:
        index = range(length)[operator.index(part)]
    except TypeError:
        raise IndexError("index a lazy array with integers, slices or arrays") from None
    return index, index + 1, 0
