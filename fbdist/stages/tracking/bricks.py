"""A worker's cache of the field. It reads a brick only when a particle enters it."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from fbdist.files import chunked
from fbdist.geometry.box import Box
from fbdist.geometry.tiling import Tiling
from fbdist.methods.tracking.particles import Tracker
from fbdist.storage.layer import Layer

_READS_AHEAD = 16


class Bricks:
    """A brick is one stored chunk. For a tracker that reads around a particle it is a whole block with its
    rim, as the rim of a chunk would take 26 more chunks."""

    def __init__(self, layer: Layer, tracker: Tracker, most_bytes: int) -> None:
        self._layer, self._tracker, self._most_bytes = layer, tracker, most_bytes
        self.tiling = Tiling(layer.grid.shape, layer.stored_block if tracker.reach else layer.stored_chunk)
        self._held: OrderedDict[int, NDArray[Any]] = OrderedDict()
        self._held_bytes = 0
        self.bytes_read = 0

    def field_box(self, number: int) -> Box:
        reach = self._tracker.reach
        return self.tiling[number].grown((reach, reach, reach)).clipped(self._layer.grid.box)

    def each(self, numbers: list[int]) -> Iterator[tuple[int, NDArray[Any]]]:
        """The bricks, those in the cache first. The others are read ahead meanwhile."""
        cached = [(number, self._held[number]) for number in numbers if number in self._held]
        wanted = [number for number in numbers if number not in self._held]
        reads = [self._layer.start_read(self.field_box(number)) for number in wanted[:_READS_AHEAD]]
        for number, _ in cached:
            self._held.move_to_end(number)
        yield from cached
        for position, number in enumerate(wanted, _READS_AHEAD):
            stored = chunked.wait(reads.pop(0))
            if position < len(wanted):
                reads.append(self._layer.start_read(self.field_box(wanted[position])))
            self.bytes_read += stored.nbytes
            yield number, self._keep(number, self._tracker.prepare(stored))

    def _keep(self, number: int, brick: NDArray[Any]) -> NDArray[Any]:
        if number not in self._held:
            self._held[number] = brick
            self._held_bytes += brick.nbytes
        while self._held_bytes > self._most_bytes and len(self._held) > 1:
            self._held_bytes -= self._held.popitem(last=False)[1].nbytes
        return brick
