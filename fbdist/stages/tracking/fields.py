"""What particles move on: a stored layer, sparse samples under a mask, or what is computed where they go."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.files import chunked
from fbdist.geometry.box import Box, Shape, round_up, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.methods.tracking.pages import Pages, SampledField
from fbdist.methods.tracking.particles import Tracker
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.orientation.sparse import SpreadDirections
from fbdist.stages.tracking.bricks import Bricks
from fbdist.stages.tracking.paging import Paging
from fbdist.storage.layer import Layer


@dataclass(frozen=True)
class StoredField:
    layer: Layer
    #: Blocks are taken together up to this side, so that particles are not handed over too often.
    least_side: int = 1
    settings: None = None
    task_bytes: int = 0

    @property
    def grid(self) -> Grid:
        return self.layer.grid

    @property
    def reads(self) -> Sequence[Item]:
        return [self.layer]

    @property
    def voxel_bytes(self) -> float:
        return self.layer.encoding.voxel_bytes

    @property
    def block(self) -> Shape:
        return three(side * max(1, self.least_side // side) for side in self.layer.stored_block)

    def cache(self, tracker: Tracker, spare_bytes: int) -> Bricks:
        return Bricks(self, tracker, spare_bytes)

    def brick(self, reach: int) -> Shape:
        """One chunk, or else a whole block, as the rim of a chunk would take 26 more chunks."""
        return self.block if reach else self.layer.stored_chunk

    def start_read(self, box: Box, inner: Box) -> Callable[[], NDArray[Any]]:
        if len(Tiling(self.grid.shape, self.layer.stored_chunk).within(box)) > 1:
            return lambda: chunked.read_in_rows(self.layer.array[(..., *box.slices)])
        read = self.layer.start_read(box)
        return lambda: chunked.wait(read)


@dataclass(frozen=True)
class StoredSamples:
    """Directions to interpolate. If they are sparse, particles move on the grid of their `mask`."""

    samples: Layer
    mask: Layer | None = None
    settings: None = None
    task_bytes: int = 0

    @property
    def grid(self) -> Grid:
        return (self.mask or self.samples).grid

    @property
    def reads(self) -> Sequence[Item]:
        return [self.samples, self.mask] if self.mask else [self.samples]

    @property
    def block(self) -> Shape:
        return Box.of(self.samples.stored_block).scaled(self.samples.grid.stride_over(self.grid)).shape

    def cache(self, tracker: Tracker, spare_bytes: int) -> Paging:
        return Paging(self.samples, self.mask, self.block, tracker.reach, spare_bytes // 2)


@dataclass(frozen=True)
class ComputedField:
    #: With a direction for each voxel of the mask.
    directions: Directions
    #: What is computed at once.
    piece: Shape
    #: The most that a tracker reads around it.
    most_reach: int

    @property
    def grid(self) -> Grid:
        return self.directions.grid

    @property
    def reads(self) -> Sequence[Item]:
        return self.directions.reads

    @property
    def settings(self) -> Any:
        return self.directions.settings

    @property
    def _channels(self) -> int:
        return fibres.channels or 3 if (fibres := self.directions.maps.get("fibres")) else 3

    @property
    def voxel_bytes(self) -> float:
        return 2 * self._channels

    @property
    def task_bytes(self) -> int:
        sides = (side + 2 * self.most_reach for side in self.piece)
        return self.directions.task_bytes(three(map(min, sides, self.grid.shape)))

    @property
    def block(self) -> Shape:
        return three(map(round_up, self.directions.block, self.piece))

    def cache(self, tracker: Tracker, spare_bytes: int) -> Bricks:
        return Bricks(self, tracker, spare_bytes)

    def brick(self, reach: int) -> Shape:
        return self.piece

    def start_read(self, box: Box, inner: Box) -> Callable[[], NDArray[np.int16] | SampledField]:
        return lambda: self._computed(box, inner)

    def _computed(self, box: Box, inner: Box) -> NDArray[np.int16] | SampledField:
        # What is kept is copied, which frees the maps that share its memory.
        if isinstance(self.directions, SpreadDirections):
            if found := self.directions.sparse(box)[0]:
                bits = Pages.whole(np.packbits(found.mask[inner.relative_to(box).slices], -1)[None], inner)
                samples, lattice = Pages.whole(found.field.directions.copy(), found.samples), found.lattice
                return SampledField(samples, lattice.box.shape, lattice.stride, bits)
        elif field := self.directions.field(box, ["fibres"])[0]:
            return field.maps.get("fibres", field.directions).copy()
        return np.zeros((self._channels, *box.shape), np.int16)

    def read(self, box: Box) -> NDArray[np.uint8]:
        """Where there is fibre, for seeds."""
        mask = np.zeros(box.shape, np.uint8)
        for piece in Tiling(box.shape, self.piece):
            if isinstance(self.directions, SpreadDirections):
                if found := self.directions.sparse(piece.moved(box.start))[0]:
                    mask[piece.slices] = found.mask
            elif field := self.directions.field(piece.moved(box.start))[0]:
                mask[piece.slices] = field.maps["mask"]
        return mask
