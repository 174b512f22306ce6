"""What stages read, whether it is a user's file or an earlier stage's output."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.files import identity
from fbdist.files.location import Location
from fbdist.formats.cropped import CroppedScan
from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.job.analysis import Connectome
from fbdist.job.regions import Conditions
from fbdist.methods.tracking.particles import Particles, Rules, Tracker
from fbdist.storage.layer import Layer
from fbdist.storage.note import Note

_MOST_LISTED_CHUNKS = 100_000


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

    @property
    def parts(self) -> tuple[Location, ...]:
        return self.scan.parts

    @property
    def hollow(self) -> str | None:
        return self.scan.hollow

    def read(self, box: Box) -> NDArray[Any]:
        return self.scan.read(box)

    def identity(self) -> str:
        """A small part of a store of very many chunks is known by its voxels, which spares a listing."""
        scan, box = self.scan, self.scan.focus or self.grid.box
        whole = scan.whole if isinstance(scan, CroppedScan) else scan
        is_vast = scan.chunked and len(Tiling(whole.shape, whole.grain)) > _MOST_LISTED_CHUNKS
        if (
            is_vast
            and identity.is_by_content()
            and box.size * self.dtype.itemsize <= identity.MOST_BYTES // 2
        ):
            key = (scan.location, str(scan.selection), self.grid, box)
            return identity.once(key, lambda: self._of_voxels(box))
        return f"{scan.identity()} {self.grid}"

    def _of_voxels(self, box: Box) -> str:
        return f"{hashlib.sha256(self.read(box).data).hexdigest()} {self.dtype} {box} {self.grid}"


class Region(Protocol):
    """A set of points in the stored frame. A stage that uses it takes on its `reads` and `settings`."""

    @property
    def reads(self) -> Sequence[Item]: ...

    @property
    def settings(self) -> Any: ...

    def on(self, grid: Grid, box: Box) -> NDArray[np.bool_]:
        """Which voxels of a box of any grid have their centre in the region."""


class FieldCache(Protocol):
    """What a worker holds of a field, in bricks."""

    tiling: Tiling

    def field_box(self, number: int) -> Box:
        """A brick with the rim that the tracker reads."""

    def each(self, groups: dict[int, Particles]) -> Iterator[tuple[int, Any]]:
        """For the particles of some bricks, by their numbers: each brick as the tracker takes it."""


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
    def block(self) -> Shape:
        """At whose faces particles are handed over."""

    def cache(self, tracker: Tracker, spare_bytes: int) -> FieldCache: ...


class Labelling(Protocol):
    """As a region, but it gives each voxel a whole number."""

    @property
    def reads(self) -> Sequence[Item]: ...

    @property
    def settings(self) -> Any: ...

    def on(self, grid: Grid, box: Box) -> NDArray[Any]: ...


@dataclass(frozen=True)
class Nodes:
    """What a connectome is counted between."""

    labels: Labelling
    #: The labels that have a row, in order.
    listed: Note
    names: dict[int, str] | None = None


class Anatomy(Protocol):
    """An atlas on the scan. `key` is the dotted key in the job."""

    def region(self, spec: Conditions, key: str) -> Region: ...

    def named(self, name: str, key: str) -> Region:
        """A structure, a side, or both, as in "CP left"."""

    def nodes(self, spec: Connectome, key: str) -> Nodes: ...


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
