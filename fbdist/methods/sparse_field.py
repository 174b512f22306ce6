"""A field that is sampled at every few voxels, with a mask at every voxel."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.methods.field import Field
from fbdist.methods.fod import cell_fods
from fbdist.methods.simd import Floats

#: A sparse field's directions and fractions are stored as multiples of these: 0.04° and 0.003. The bits
#: that this clears are what lets the store halve it.
DIRECTION_STEP, FRACTION_STEP = 64, 32


@dataclass(frozen=True)
class Lattice:
    """Every `stride`-th voxel of a scan, from the first."""

    scan: Shape
    stride: Shape

    @property
    def box(self) -> Box:
        return Box.of(self.scan).coarsened(self.stride)

    def voxels_of(self, samples: Box) -> Box:
        """The voxels from the first of some samples up to the one after the last."""
        return samples.scaled(self.stride).clipped(Box.of(self.scan))

    def around(self, voxels: Box) -> Box:
        """The samples that the voxels lie between."""
        stop = three(ceil_div(b - 1, s) + 1 for b, s in zip(voxels.stop, self.stride, strict=True))
        return Box(voxels.coarsened(self.stride).start, stop).clipped(self.box)

    def served_by(self, samples: Box) -> Box:
        """The voxels in whose interpolation some of the samples take part."""
        axes = zip(samples.start, self.stride, strict=True)
        start = three(max(0, (a - 1) * s + 1) for a, s in axes)
        return Box(start, self.voxels_of(samples).stop)

    def nearest(self, values: NDArray[Any], samples: Box, voxels: Box) -> NDArray[Any]:
        """From values (..., z, y, x) at some samples, that of the nearest at each voxel."""
        for axis in (2, 1, 0):
            stride, places = self.stride[axis], np.arange(voxels.start[axis], voxels.stop[axis])
            index = (places + (stride - 1) // 2) // stride - samples.start[axis]
            values = values.take(index, axis - 3, mode="clip")
        return values


@dataclass(frozen=True)
class SparseField:
    lattice: Lattice
    voxels: Box
    #: Of `voxels`. It is zero wherever the nearest sample has no direction.
    mask: NDArray[np.uint8]
    #: At `samples`.
    field: Field

    @property
    def samples(self) -> Box:
        return self.lattice.around(self.voxels)

    def at_each_voxel(self) -> Field:
        """Each voxel of the mask takes its nearest sample."""

        def spread(values: NDArray[Any]) -> NDArray[Any]:
            return self.lattice.nearest(values, self.samples, self.voxels)

        field = Field(spread(self.field.directions), {k: spread(v) for k, v in self.field.maps.items()})
        field.keep_only(self.mask.view(np.bool_))
        field.maps["mask"] = self.mask
        return field

    def cell_fods(self, cell: Shape, lmax: int) -> tuple[Floats, Floats]:
        """As `fod.cell_fods`, for voxels that start at a cell's corner. The density is the mask's.

        Each voxel of the mask is shared among the samples around it, as by linear interpolation. A sample
        between two cells serves both, so each cell gets slots of its own for its samples.
        """
        axes = z, y, x = three(self._slots(axis, cell[axis]) for axis in range(3))
        directions = self.field.directions
        for axis in (2, 1, 0):
            directions = directions.take(axes[axis].samples, axis + 1, mode="clip")
        if self.mask.all():
            weights = _outer(*(axis.totals() for axis in axes))
        else:
            weights = np.empty(directions.shape[1:], np.float32)
            mask = np.ascontiguousarray(self.mask)
            _share_out(mask, z.first, z.shares, y.first, y.shares, x.first, x.shares, weights)
        fod, filled = cell_fods(directions[None], (z.per_cell, y.per_cell, x.per_cell), lmax, weights[None])
        for axis, slots in enumerate(axes):
            split = (*weights.shape[:axis], -1, slots.per_cell, *weights.shape[axis + 1 :])
            weights = weights.reshape(split).sum(axis + 1, np.float64)
        whole = _outer(*(axis.totals().reshape(-1, axis.per_cell).sum(1, np.float64) for axis in axes))
        density = (weights / whole).astype(np.float32)
        fod *= np.divide(density, filled, out=filled, where=filled > 0)
        return fod, density

    def _slots(self, axis: int, side: int) -> "_Slots":
        stride, first, stop = self.lattice.stride[axis], self.voxels.start[axis], self.voxels.stop[axis]
        latest = stride - math.gcd(side, stride)  # that a cell starts after a sample
        count = ceil_div(latest + min(side, self.lattice.scan[axis]) - 1, stride) + 1
        places, corners = np.arange(first, stop), np.arange(first, stop, side) // stride
        cells = (places - first) // side
        shares = np.stack([stride - places % stride, places % stride], 1).astype(np.float32)
        samples = (corners[:, None] + np.arange(count)).ravel() - self.samples.start[axis]
        return _Slots(cells * count + places // stride - corners[cells], shares, samples, count)


class _Slots(NamedTuple):
    #: Along one axis: each voxel's first slot, and its shares in that and the next.
    first: NDArray[np.int64]
    shares: Floats
    #: Of each slot.
    samples: NDArray[np.int64]
    per_cell: int

    def totals(self) -> Floats:
        low, high = (np.bincount(self.first + n, self.shares[:, n], len(self.samples) + 1) for n in (0, 1))
        return (low + high)[:-1].astype(np.float32)


def _outer(z: NDArray[Any], y: NDArray[Any], x: NDArray[Any]) -> NDArray[Any]:
    return np.multiply.outer(np.multiply.outer(z, y), x)


@kernel
def _share_out(
    mask: NDArray[np.uint8],
    z_slots: NDArray[np.int64],
    z_shares: Floats,
    y_slots: NDArray[np.int64],
    y_shares: Floats,
    x_slots: NDArray[np.int64],
    x_shares: Floats,
    weights: Floats,
) -> None:
    """The sums are small whole numbers, and so exact in any order."""
    depth, rows, columns = weights.shape
    plane, shared = np.empty(mask[0].size, np.float32), np.empty((rows + 1, len(x_slots)), np.float32)
    line = np.empty(columns + 1, np.float32)
    for slot in range(depth):
        plane[:], shared[:] = 0, 0
        for z in range(len(z_slots)):
            if 0 <= slot - z_slots[z] <= 1:
                voxels, share = mask[z].reshape(-1), z_shares[z, slot - z_slots[z]]
                for i in range(len(plane)):
                    plane[i] += share * np.float32(voxels[i])
        for y in range(len(y_slots)):
            row = plane[y * len(x_slots) :]
            for n in range(2):
                target, share = shared[y_slots[y] + n], y_shares[y, n]
                for i in range(len(target)):
                    target[i] += share * row[i]
        for j in range(rows):
            line[:] = 0
            for x in range(len(x_slots)):
                at = np.uint64(x_slots[x])
                line[at] += x_shares[x, 0] * shared[j, x]
                line[at + np.uint64(1)] += x_shares[x, 1] * shared[j, x]
            for i in range(columns):
                weights[slot, j, i] = line[i]


def round_for_storage(field: NDArray[np.int16]) -> None:
    """Round a stored tensor field (5, z, y, x) to its steps. FA stays above zero where it was."""
    for plane in field[:3].reshape(-1, field[0, 0].size):
        np.minimum(plane, 2**15 - DIRECTION_STEP, out=plane)
        plane += DIRECTION_STEP // 2
        plane &= -DIRECTION_STEP
    for plane in field[3:].reshape(-1, field[0, 0].size):
        np.maximum(np.minimum(plane, 1) * FRACTION_STEP, plane + (FRACTION_STEP // 2 - 1), out=plane)
        plane &= -FRACTION_STEP


def interpolated(directions: Floats, lattice: Lattice) -> Floats:
    """Directions (z, y, x, 3) at every voxel, by cubic convolution (Keys 1981) along one axis at a time."""
    for axis in (2, 1, 0):
        if (stride := lattice.stride[axis]) == 1:
            continue
        given = np.moveaxis(directions, axis, 0)
        out = np.empty((lattice.scan[axis], *given.shape[1:]), np.float32)
        for sample, offset in itertools.product(range(len(given)), range(stride)):
            if sample * stride + offset < len(out):
                out[sample * stride + offset] = _between(given, sample, offset / stride)
        directions = np.moveaxis(out, 0, axis)
    return directions


def _between(given: Floats, sample: int, t: float) -> Floats:
    nearest = given[min(sample + (t > 0.5), len(given) - 1)]
    if not t:
        return nearest
    weights = -t * (1 - t) ** 2, 2 + t * t * (3 * t - 5), t * (1 + t * (4 - 3 * t)), -t * t * (1 - t)
    total = np.zeros_like(nearest)
    for n, weight in enumerate(weights, sample - 1):
        other = given[min(max(n, 0), len(given) - 1)]
        total += other * (weight * np.sign(np.einsum("...i,...i", other, nearest)))[..., None]
    length = np.sqrt(np.einsum("...i,...i", total, total))[..., None]
    return np.divide(total, length, out=total, where=length > 0)
