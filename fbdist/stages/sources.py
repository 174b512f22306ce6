"""What stages read, whether it is a user's file or an earlier stage's output."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.files.location import Location
from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.methods.tracking.particles import Rules, Tracker
from fbdist.storage.layer import Layer


@dataclass(frozen=True)
class PlacedScan:
    """A user's file, and the grid that it lies on."""

    scan: Scan
    grid: Grid

    @property
    def location(self) -> Location:
        return self.scan.location

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.scan.dtype

    def read(self, box: Box) -> NDArray[Any]:
        return self.scan.read(box)

    def identity(self) -> str:
        return f"{self.scan.identity()} {self.grid}"


class Region(Protocol):
    """A set of points in the stored frame. A stage that uses it takes on its `reads` and `settings`."""

    @property
    def reads(self) -> Sequence[Item]: ...

    @property
    def settings(self) -> Any: ...

    def on(self, grid: Grid, box: Box) -> NDArray[np.bool_]:
        """Which voxels of a box of any grid have their centre in the region."""


class TrackedField(Protocol):
    """What particles move on. A stage that uses it takes on its `reads`, `settings` and `task_bytes`."""

    @property
    def grid(self) -> Grid: ...

    @property
    def reads(self) -> Sequence[Item]: ...

    @property
    def settings(self) -> Any: ...

    @property
    def task_bytes(self) -> int: ...

    @property
    def voxel_bytes(self) -> float: ...

    @property
    def block(self) -> Shape:
        """At whose faces particles are handed over."""

    def brick(self, reach: int) -> Shape:
        """What is best read at once, for a tracker that looks so far around a particle."""

    def start_read(self, box: Box) -> Callable[[], Any]:
        """Begin to read a box. The function finishes that."""


@dataclass(frozen=True)
class TrackerChoice:
    """A tracking algorithm, and what it runs on."""

    field: Layer | TrackedField
    #: Above zero where a seed may lie. None if the field is computed, and tells that itself.
    fibre: Layer | None
    tracker: Callable[[Rules], Tracker]
    #: How it tracks, for the methods paragraph.
    words: str
    settings: Any = None
