"""An image or a field of shifts over part of a section, which can be read between its samples."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.geometry.box import Box, Shape
from fbdist.methods.binning import cell_means
from fbdist.methods.simd import Floats

Doubles = NDArray[np.float64]
#: The y and the x of some points, in pixels of the section. They broadcast to (rows, columns).
Places = tuple[Doubles, Doubles]
Pair = tuple[int, int]


@dataclass(frozen=True)
class Raster:
    """Sample (j, i) of the whole section stands for the `step` × `step` pixels from (j·step, i·step) on."""

    #: (channel, y, x).
    values: Floats
    step: int = 1
    #: The index in the whole section of the first sample here.
    first: Pair = (0, 0)

    @property
    def shape(self) -> Pair:
        return self.values.shape[1], self.values.shape[2]

    @property
    def places(self) -> Places:
        return centres(self.first, self.shape, self.step)

    def at(self, places: Places, extend: bool = False) -> Floats:
        """Bilinear values. Beyond the edge they are NaN, or with `extend` they go on in a straight line."""
        shape = np.broadcast_shapes(places[0].shape, places[1].shape)
        out = np.empty((len(self.values), *shape), np.float32)
        y, x = (np.broadcast_to(along, shape) for along in places)
        _interpolate(np.ascontiguousarray(self.values, np.float32), self.step, self.first, y, x, extend, out)
        return out

    def binned(self, factor: int) -> "Raster":
        """Block means, of which an incomplete one is NaN. `first` must be a multiple of the factor."""
        if factor == 1:
            return self
        means = cell_means(self.values, (factor, factor))
        means[:, self.shape[0] // factor :] = means[:, :, self.shape[1] // factor :] = np.nan
        return Raster(means, self.step * factor, (self.first[0] // factor, self.first[1] // factor))

    def holding(self, values: NDArray[Any]) -> "Raster":
        return replace(self, values=values.astype(np.float32, copy=False))


def centres(first: Pair, shape: Pair, step: int = 1) -> Places:
    y, x = ((np.arange(a, a + n) + 0.5) * step - 0.5 for a, n in zip(first, shape, strict=True))
    return y[:, None], x[None, :]


def box_under(places: Places, section: int, shape: Shape, step: int = 1) -> Box:
    """The samples of a stack that give, at these places, just what the whole raster would."""
    (top, bottom), (left, right) = (
        [max(0, min(n - 2, math.floor((end + 0.5) / step - 0.5))) for end in (along.min(), along.max())]
        for along, n in zip(places, shape[1:], strict=True)
    )
    return Box((section, top, left), (section + 1, bottom + 2, right + 2)).clipped(Box.of(shape))


def shifted(places: Places, shifts: Floats) -> Places:
    """`shifts` has the channels x and y."""
    return places[0] + shifts[1], places[1] + shifts[0]


def mapped(places: Places, matrix: Doubles) -> Places:
    """`matrix` acts on (x, y, 1)."""
    y, x = places
    return matrix[1, 0] * x + (matrix[1, 1] * y + matrix[1, 2]), matrix[0, 0] * x + (
        matrix[0, 1] * y + matrix[0, 2]
    )


@kernel
def _interpolate(
    values: Floats, step: int, first: Pair, y: Doubles, x: Doubles, extend: bool, out: Floats
) -> None:
    channels, rows, columns = values.shape
    for row, column in np.ndindex(y.shape):
        v, u = (y[row, column] + 0.5) / step - 0.5, (x[row, column] + 0.5) / step - 0.5
        j = max(0, min(rows - 2, math.floor(v) - first[0]))
        i = max(0, min(columns - 2, math.floor(u) - first[1]))
        down, right = np.float32(v - (j + first[0])), np.float32(u - (i + first[1]))
        if not extend:
            if not (-0.5 <= down <= 1.5 and -0.5 <= right <= 1.5):
                out[:, row, column] = np.nan
                continue
            down = min(max(down, np.float32(0)), np.float32(1))
            right = min(max(right, np.float32(0)), np.float32(1))
        top, left = np.uint64(j), np.uint64(i)
        bottom, beside = np.uint64(min(j + 1, rows - 1)), np.uint64(min(i + 1, columns - 1))
        for c in range(channels):
            upper = values[c, top, left] + right * (values[c, top, beside] - values[c, top, left])
            lower = values[c, bottom, left] + right * (values[c, bottom, beside] - values[c, bottom, left])
            out[c, row, column] = upper + down * (lower - upper)
