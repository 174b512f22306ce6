"""Stored layers as lazy arrays."""

import math
import operator
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Triple, three
from fbdist.methods.field import unit_directions
from fbdist.stages.export.files import format_notes
from fbdist.stages.export.images import write_image
from fbdist.storage.layer import Layer


class LazyArray:
    """Reads only what is indexed. Axes are (z, y, x), then the components if there are any."""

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

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self._layer.name}: lazy {self.dtype} array of shape {self.shape}>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        parts = self._one_per_axis(key)
        starts, stops, within = zip(*map(_bounds, parts[:3], self.shape), strict=False)
        layer, box = self._layer, Box(three(starts), three(stops))
        if layer.encoding.kind == "axis" and layer.encoding.channels == 3:
            values = unit_directions(layer.read(box))
        else:
            values = layer.values(box)
            values = np.ascontiguousarray(np.moveaxis(values, 0, -1)) if values.ndim == 4 else values
        return values[(*within, *parts[3:])]

    def save(
        self, path: "str | os.PathLike[str]", low_um: ArrayLike = -math.inf, high_um: ArrayLike = math.inf
    ) -> list[str]:
        """Write the voxels that touch a box (x, y, z), by default all, as .nii.gz in the world frame.

        Returns remarks on the file, such as that it had to be NIfTI-2.
        """
        target, grid = Location.parse(path), self._layer.grid
        if not target.name.lower().endswith(".nii.gz"):
            raise InputError(f"{target}: names no format for a map. End it in .nii.gz.")
        low, high = (np.floor(grid.index_xyz(corner) + 0.5)[::-1] for corner in (low_um, high_um))
        box = Box(*(three(map(int, ends.clip(0, grid.shape))) for ends in (low, high + 1)))
        if not box.size:
            raise InputError(f"box: holds no voxel of {self._layer.name}. Give one that meets the scan.")
        write_image(self._layer, target, box)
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
    try:
        index = range(length)[operator.index(part)]
    except TypeError:
        raise IndexError("a lazy array takes integers and slices; read a box first, and index that") from None
    return index, index + 1, 0
