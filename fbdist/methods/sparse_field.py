"""A field that is sampled at every few voxels, with a mask at every voxel."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.methods.field import Field
from fbdist.methods.fod import slot_fods
from fbdist.methods.simd import LANES, Floats, Offsets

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
        totals, spans = [axis.totals() for axis in axes], three(axis.spans for axis in axes)
        totals[2] = np.pad(totals[2], (0, LANES))
        if self.mask.min():
            fod = slot_fods(self.field.directions, _outer(*totals), spans, lmax)
            return fod, np.ones(fod.shape[1:], np.float32)
        weights, mask = np.empty(three(map(len, totals)), np.float32), np.ascontiguousarray(self.mask)
        _share_out(mask, z.first, z.shares, y.first, y.shares, x.first, x.shares, weights)
        fod = slot_fods(self.field.directions, weights, spans, lmax)
        for axis, span in enumerate(spans):
            parts = np.split(weights, span[1:, 2], axis)
            weights = np.stack([part.sum(axis, np.float64) for part in parts], axis)
        whole = _outer(
            *(np.add.reduceat(t, s[:, 2], dtype=np.float64) for t, s in zip(totals, spans, strict=True))
        )
        density = (weights / whole).astype(np.float32)
        fod *= density
        return fod, density

    def _slots(self, axis: int, side: int) -> "_Slots":
        stride, places = self.lattice.stride[axis], np.arange(self.voxels.start[axis], self.voxels.stop[axis])
        places = np.minimum(places, (self.lattice.box.stop[axis] - 1) * stride)
        firsts = places[::side] // stride
        counts = -(-np.maximum.reduceat(places, np.arange(0, len(places), side)) // stride) + 1 - firsts
        slots, cells = np.cumsum(counts) - counts, np.arange(len(places)) // side
        shares = np.stack([stride - places % stride, places % stride], 1).astype(np.float32)
        spans = np.stack([firsts - self.samples.start[axis], counts, slots], 1)
        return _Slots(slots[cells] + places // stride - firsts[cells], shares, spans)


class _Slots(NamedTuple):
    #: Along one axis: each voxel's first slot, and its shares in that and the next.
    first: Offsets
    shares: Floats
    #: Of each cell: its first sample, their count, and its first slot.
    spans: Offsets

    def totals(self) -> Floats:
        slots = self.spans[:, 1].sum()
        low, high = (np.bincount(self.first + n, self.shares[:, n], slots + 1) for n in (0, 1))
        return (low + high)[:-1].astype(np.float32)


def _outer(z: NDArray[Any], y: NDArray[Any], x: NDArray[Any]) -> NDArray[Any]:
    return np.multiply.outer(np.multiply.outer(z, y), x)


@kernel
def _share_out(
    mask: NDArray[np.uint8],
    z_slots: Offsets,
    z_shares: Floats,
    y_slots: Offsets,
    y_shares: Floats,
    x_slots: Offsets,
    x_shares: Floats,
    weights: Floats,
) -> None:
    """The sums are small whole numbers, and so exact in any order. Along one axis they fit a byte."""
    depth, rows, columns = weights.shape
    plane, shared = np.empty(mask[0].size, np.uint8), np.empty((rows + 1, len(x_slots)), np.float32)
    line = np.empty(columns + 1, np.float32)
    for slot in range(depth):
        plane[:], shared[:] = 0, 0
        for z in range(len(z_slots)):
            if 0 <= slot - z_slots[z] <= 1:
                voxels, share = mask[z].reshape(-1), np.uint8(z_shares[z, slot - z_slots[z]])
                for i in range(len(plane)):
                    plane[i] += share * voxels[i]
        for y in range(len(y_slots)):
            row = plane[y * len(x_slots) :]
            for n in range(2):
                target, share = shared[y_slots[y] + n], y_shares[y, n]
                for i in range(len(target)):
                    target[i] += share * np.float32(row[i])
        for j in range(rows):
            line[:], at, low, high = 0, 0, np.float32(0), np.float32(0)
            for x in range(len(x_slots)):
                if x_slots[x] != at:
                    line[at], line[at + 1] = line[at] + low, high
                    at, low, high = x_slots[x], np.float32(0), np.float32(0)
                low, high = low + x_shares[x, 0] * shared[j, x], high + x_shares[x, 1] * shared[j, x]
            line[at], line[at + 1] = line[at] + low, high
            for i in range(columns):
                weights[slot, j, i] = line[i]


@kernel
def round_for_storage(field: NDArray[np.int16]) -> None:
    """Round a stored tensor field (5, z, y, x) to its steps. A fraction stays above zero if it was."""
    directions, fractions = field[:3].reshape(-1), field[3:].reshape(-1)
    for i in range(len(directions)):
        directions[i] = min(directions[i], 2**15 - DIRECTION_STEP) + DIRECTION_STEP // 2 & -DIRECTION_STEP
    for i in range(len(fractions)):
        least = FRACTION_STEP if fractions[i] else 0
        fractions[i] = max(least, fractions[i] + FRACTION_STEP // 2 & -FRACTION_STEP)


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
