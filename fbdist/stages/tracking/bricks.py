"""A worker's cache of the field. It reads a brick only when a particle enters it."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from fbdist.files.overlap import read_ahead
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling, halved_until
from fbdist.methods.tracking.particles import Particles, Tracker

_CACHED_BLOCKS = 6
#: A brick may take this share of the spare memory: each of two tasks holds one as stored and one as
#: prepared, and the cache has the other half.
_BRICK_SHARE = 1 / 8


class BrickSource(Protocol):
    @property
    def grid(self) -> Grid: ...

    @property
    def block(self) -> Shape: ...

    @property
    def voxel_bytes(self) -> float: ...

    def brick(self, reach: int) -> Shape:
        """What is best read at once, for a tracker that looks so far around a particle."""

    def start_read(self, box: Box, inner: Box) -> Callable[[], Any]:
        """Begin to read a box, for particles that are in its `inner` part. The function finishes that."""


class Bricks:
    """The pieces in which the field is held, each with the rim that the tracker reads around a particle."""

    def __init__(self, field: BrickSource, tracker: Tracker, spare_bytes: int) -> None:
        self._field, self._tracker = field, tracker
        room = spare_bytes * _BRICK_SHARE
        brick = halved_until(field.brick(tracker.reach), lambda sides: self._bytes_of(sides) <= room)
        self.tiling = Tiling(field.grid.shape, brick)
        wanted = max(_CACHED_BLOCKS * self._bytes_of(field.block), 2**24)
        self._most_bytes = min(wanted, spare_bytes // 2)
        self._ahead = int(room / self._bytes_of(brick))
        self._held: OrderedDict[int, Any] = OrderedDict()
        self._held_bytes = 0
        self.bytes_read = 0

    def _bytes_of(self, brick: Shape) -> float:
        sides = (side + 2 * self._tracker.reach for side in brick)
        return math.prod(map(min, sides, self._field.grid.shape)) * self._field.voxel_bytes

    def field_box(self, number: int) -> Box:
        reach = self._tracker.reach
        return self.tiling[number].grown((reach, reach, reach)).clipped(self._field.grid.box)

    def each(self, groups: dict[int, Particles]) -> Iterator[tuple[int, Any]]:
        """The bricks, those in the cache first. The others are read ahead meanwhile."""
        cached = [number for number in groups if number in self._held]
        for number in cached:
            self._held.move_to_end(number)
        wanted = [number for number in groups if number not in self._held]
        reads = read_ahead(self._start_read, self._keep, wanted, self._ahead)
        yield from [(number, self._held[number]) for number in cached]
        yield from zip(wanted, reads, strict=True)

    def _start_read(self, number: int) -> Callable[[], Any]:
        return self._field.start_read(self.field_box(number), self.tiling[number])

    def _keep(self, number: int, stored: Any) -> Any:
        self.bytes_read += stored.nbytes
        brick = self._tracker.prepare(stored)
        if number not in self._held:
            self._held[number] = brick
            self._held_bytes += brick.nbytes
        while self._held_bytes > self._most_bytes and len(self._held) > 1:
            self._held_bytes -= self._held.popitem(last=False)[1].nbytes
        return brick
