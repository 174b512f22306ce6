"""A worker's cache of stored directions, for trackers that interpolate them.

A brick with its rim would take 26 more chunks than its own. Here each chunk is held once, as a page, and a
particle waits where it needs one that is absent.
"""

import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files import chunked
from fbdist.files.overlap import read_ahead
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.geometry.tiling import Tiling, halved_until
from fbdist.methods.sparse_field import Lattice
from fbdist.methods.tracking import pages
from fbdist.methods.tracking.pages import ABSENT, NO_MASK, Pages, SampledField
from fbdist.methods.tracking.particles import Particles
from fbdist.storage.layer import Layer

#: A larger cache saves less reading than its fresh memory costs.
_CACHED_BLOCKS, _LEAST_BYTES = 8, 2**24
#: Pages are cut smaller than chunks if fewer would fit.
_LEAST_PAGES = 32
#: A mask's chunks are cheap, so that two along each axis make a page if they are no longer than this.
_DOUBLED_SIDE = 64


class _LayerPages:
    """Pages of one layer. The least recently used gives way. With `packs`, a mask is held as bits."""

    def __init__(
        self,
        layer: Layer,
        page: Shape,
        most_bytes: float,
        at_once: Callable[[Shape], Shape],
        packs: bool = False,
    ) -> None:
        """`at_once` gives, for a page's shape, how many along each axis one step may need."""
        each = 1 / 8 if packs else layer.encoding.voxel_bytes
        page = halved_until(page, lambda sides: math.prod(sides) * each * _LEAST_PAGES <= most_bytes)
        self._layer, self._packs, self.tiling = layer, packs, Tiling(layer.grid.shape, page)
        for_two_tasks = 2 * math.prod(map(min, at_once(self.tiling.block), self.tiling.counts))
        self._room = min(max(int(most_bytes / (math.prod(page) * each)), for_two_tasks), len(self.tiling))
        self._slots: OrderedDict[int, int] = OrderedDict()
        depth, rows, columns = self.tiling.block
        shape = self._room * depth, rows, ceil_div(columns, 8) if self._packs else columns
        self._values = np.empty((self._layer.encoding.channels or 1, *shape), self._layer.dtype)

    @property
    def most_wanted(self) -> int:
        """At once, so that a task does not push out its own pages, nor often the other's."""
        return self._room // 4 + 1 if self._room < len(self.tiling) else self._room + 1

    def over(self, box: Box) -> Pages:
        """It holds until the task next waits."""
        slots = np.array([self._slots.get(number, ABSENT) for number in self.tiling.within(box)], np.int32)
        tops = np.where(slots == ABSENT, slots, slots * self.tiling.block[0])
        return Pages.of(self._values, tops, box, self.tiling.block)

    def fetch(self, box: Box, wanted: NDArray[np.bool_]) -> None:
        """Some of the pages that meet a box."""
        absent = []
        for number in np.compress(wanted, self.tiling.within(box)).tolist():
            if number in self._slots:
                self._slots.move_to_end(number)
            else:
                absent.append(number)
        room = self._room // (32 if self._packs else 8) + 1
        list(read_ahead(self._start_read, self._keep, absent, room))

    def _start_read(self, number: int) -> Callable[[], NDArray[Any]]:
        return functools.partial(chunked.wait, self._layer.start_read(self.tiling[number]))

    def _keep(self, number: int, stored: NDArray[Any]) -> None:
        if number not in self._slots:
            is_full = len(self._slots) == self._room
            slot = self._slots[number] = self._slots.popitem(last=False)[1] if is_full else len(self._slots)
            stored = np.packbits(stored, -1) if self._packs else stored
            place = Box.of(stored.shape[-3:]).moved((slot * self.tiling.block[0], 0, 0))
            self._values[(..., *place.slices)] = stored


class Paging:
    """Serves as `Bricks` does, with a whole block for a brick."""

    def __init__(self, samples: Layer, mask: Layer | None, block: Shape, reach: int, most_bytes: int) -> None:
        grid, self._reach = (mask or samples).grid, reach
        self.tiling = Tiling(grid.shape, block)
        self._lattice = Lattice(grid.shape, samples.grid.stride_over(grid))
        bits = math.prod(self._lattice.stride) / 8 if mask else 0
        each = bits + samples.encoding.voxel_bytes
        wanted = _CACHED_BLOCKS * each * self._lattice.around(self.field_box(0)).size
        most_bytes, share = int(min(most_bytes, max(wanted, _LEAST_BYTES))), bits / each
        self._mask: _LayerPages | None = None
        self._samples = _LayerPages(
            samples,
            samples.stored_chunk,
            most_bytes * (1 - share),
            lambda page: pages.most_at_once(page, self._lattice.stride, reach),
        )
        if mask:
            page = three(2 * side if 1 < side <= _DOUBLED_SIDE else side for side in mask.stored_chunk)
            self._mask = _LayerPages(mask, page, most_bytes * share, lambda _: (1, 1, 1), packs=True)

    def field_box(self, number: int) -> Box:
        return self.tiling[number].grown((self._reach,) * 3).clipped(Box.of(self.tiling.shape))

    def each(self, groups: dict[int, Particles]) -> Iterator[tuple[int, SampledField]]:
        """Each block's field, in which some of its particles can take at least one step."""
        for number, particles in groups.items():
            voxels, samples = self.tiling[number], self._lattice.around(self.field_box(number))
            most = self._samples.most_wanted, self._mask.most_wanted if self._mask else 1
            directions, mask = pages.needed(particles, self._field(samples, voxels), self._reach, most)
            self._samples.fetch(samples, directions)
            if self._mask:
                self._mask.fetch(voxels, mask)
            yield number, self._field(samples, voxels)

    def _field(self, samples: Box, voxels: Box) -> SampledField:
        mask = self._mask.over(voxels) if self._mask else NO_MASK
        return SampledField(self._samples.over(samples), self._lattice.box.shape, self._lattice.stride, mask)
