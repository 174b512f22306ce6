"""Directions as later stages get them: from the store, or found anew."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.methods.field import FIBRE_MAPS, Field
from fbdist.stages.orientation.method import DIRECTIONS, MaskedMethod
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.tally import Tally


class Directions(Protocol):
    """Stored directions (3, z, y, x), for the stages that summarise them."""

    @property
    def grid(self) -> Grid: ...

    @property
    def mask_grid(self) -> Grid:
        """The same, or under `stride: auto` the scan's. The map `mask` of a box covers its voxels."""

    @property
    def stride(self) -> Shape:
        """Of `grid` over `mask_grid`."""

    @property
    def block(self) -> Shape:
        """In which they are found. A stage that is cut alike reads each chunk once."""

    @property
    def flat(self) -> bool:
        """Whether a block should be as thin as it can be."""

    @property
    def maps(self) -> dict[str, Encoding]: ...

    @property
    def layers(self) -> dict[str, Layer]:
        """What is stored: `directions`, `mask` and the maps, or nothing."""

    @property
    def reads(self) -> Sequence[Item]: ...

    @property
    def settings(self) -> Any: ...

    def read(self, box: Box) -> NDArray[np.int16]: ...

    def field(self, box: Box, maps: Sequence[str] = ()) -> tuple[Field | None, Tally]:
        """With at least these maps, or None if all zero. The tally is empty for a stored field."""

    def task_bytes(self, block: Shape) -> int: ...


@dataclass(frozen=True)
class StoredDirections:
    layer: Layer
    block: Shape
    map_layers: Sequence[Layer] = ()
    flat: bool = False
    settings: None = None

    @property
    def grid(self) -> Grid:
        return self.layer.grid

    @property
    def mask_grid(self) -> Grid:
        return self.layers.get("mask", self.layer).grid

    @property
    def stride(self) -> Shape:
        return self.grid.stride_over(self.mask_grid)

    @property
    def maps(self) -> dict[str, Encoding]:
        return {layer.name: layer.encoding for layer in self.map_layers}

    @property
    def layers(self) -> dict[str, Layer]:
        return {layer.name: layer for layer in (self.layer, *self.map_layers)}

    @property
    def reads(self) -> Sequence[Item]:
        return [self.layer]

    def read(self, box: Box) -> NDArray[np.int16]:
        return self.layer.read(box)

    def field(self, box: Box, maps: Sequence[str] = ()) -> tuple[Field | None, Tally]:
        boxes = {"mask": box.scaled(self.stride).clipped(self.mask_grid.box)}
        found = {m.name: m.read(boxes.get(m.name, box)) for m in self.map_layers if m.name in maps}
        return Field(self.read(box), found), {}

    def task_bytes(self, block: Shape) -> int:
        further = sum(layer.encoding.voxel_bytes for layer in self.map_layers if layer.name in FIBRE_MAPS)
        return 3 * Box.of(block).size * (DIRECTIONS.voxel_bytes + further)


@dataclass(frozen=True)
class ComputedDirections:
    """Directions that are found anew by each stage that needs them, and never stored."""

    source: MaskedMethod
    block: Shape
    layers: dict[str, Layer] = dataclasses.field(default_factory=dict)

    @property
    def grid(self) -> Grid:
        return self.source.method.grid

    @property
    def mask_grid(self) -> Grid:
        return self.source.mask_grid

    @property
    def stride(self) -> Shape:
        return self.source.stride

    @property
    def flat(self) -> bool:
        return self.source.method.flat

    @property
    def maps(self) -> dict[str, Encoding]:
        return self.source.method.maps

    @property
    def reads(self) -> Sequence[Item]:
        return self.source.reads

    @property
    def settings(self) -> Any:
        return self.source.settings

    def read(self, box: Box) -> NDArray[np.int16]:
        field = self.field(box)[0]
        return np.zeros((3, *box.shape), np.int16) if field is None else field.directions

    def field(self, box: Box, maps: Sequence[str] = ()) -> tuple[Field | None, Tally]:
        return self.source.compute(box)

    def task_bytes(self, block: Shape) -> int:
        return self.source.task_bytes(block, copies=2)
