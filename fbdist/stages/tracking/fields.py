"""What particles move on: a stored layer, or directions that are computed where the particles go."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.files import chunked
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.stages.orientation.directions import Directions
from fbdist.storage.layer import Layer

#: Rows of chunks that are read at once.
_ROWS_AHEAD = 4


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

    def brick(self, reach: int) -> Shape:
        """One chunk, or else a whole block, as the rim of a chunk would take 26 more chunks."""
        return self.block if reach else self.layer.stored_chunk

    def start_read(self, box: Box) -> Callable[[], NDArray[Any]]:
        if len(Tiling(self.grid.shape, self.layer.stored_chunk).within(box)) > 1:
            return lambda: self._in_rows(box)
        read = self.layer.start_read(box)
        return lambda: chunked.wait(read)

    def _in_rows(self, box: Box) -> NDArray[Any]:
        """One read would hold every chunk that the box touches at once, which is many times the box."""
        layer, (depth, rows, _) = self.layer, self.layer.stored_chunk
        tiling = Tiling(self.grid.shape, (depth, rows, self.grid.shape[2]))
        out, copies = np.empty((layer.encoding.channels or 1, *box.shape), layer.dtype), []
        for number in tiling.within(box):
            row = tiling[number].clipped(box)
            target = out[(..., *row.relative_to(box).slices)]
            copies.append(chunked.start_copy(layer.array[(..., *row.slices)], target))
            if len(copies) > _ROWS_AHEAD:
                chunked.wait(copies.pop(0))
        for copy in copies:
            chunked.wait(copy)
        return out


@dataclass(frozen=True)
class ComputedField:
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
        sides = (
            min(side + 2 * self.most_reach, n) for side, n in zip(self.piece, self.grid.shape, strict=True)
        )
        return self.directions.task_bytes(three(sides))

    @property
    def block(self) -> Shape:
        return three(
            side * math.ceil(n / side) for side, n in zip(self.piece, self.directions.block, strict=True)
        )

    def brick(self, reach: int) -> Shape:
        return self.piece

    def start_read(self, box: Box) -> Callable[[], NDArray[Any]]:
        return lambda: self._computed(box)

    def _computed(self, box: Box) -> NDArray[np.int16]:
        field = self.directions.field(box, ["fibres"])[0]
        if field is None:
            return np.zeros((self._channels, *box.shape), np.int16)
        return field.maps.get("fibres", field.directions).copy()  # frees the maps that share its memory

    def read(self, box: Box) -> NDArray[np.uint8]:
        """Where there is fibre, for seeds."""
        pieces, found = Tiling(box.shape, self.piece), np.zeros(box.shape, np.uint8)
        for piece in pieces:
            start = three(np.add(box.start, piece.start).tolist())
            field = self.directions.field(Box(start, three(np.add(start, piece.shape).tolist())))[0]
            if field is not None:
                found[piece.slices] = field.maps["mask"]
        return found
