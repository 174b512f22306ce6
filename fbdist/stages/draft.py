"""A plan while it is being made."""

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from fbdist.engine.fingerprints import blank_records
from fbdist.engine.plan import worker_bytes
from fbdist.engine.reuse import Holdings
from fbdist.engine.stage import Stage, location_of
from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.extents import covering
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling, rounded_block
from fbdist.job.document import Document
from fbdist.job.model import Job
from fbdist.stages.modality import Modality, Stacking
from fbdist.stages.sources import Anatomy
from fbdist.storage.folder import ResultFolder
from fbdist.storage.layer import Layer
from fbdist.storage.volume import Volume
from fbdist.words import format_bytes, format_length

S = TypeVar("S", bound=Stage)
T = TypeVar("T")
_USUAL_SIDE, _FLAT_SIDE = 256, 2048
_MOST_CELL_VOX = 2**20
_SPECK, _SMALL_WINDOW, _MOST_BLOCKS = 8, 512**3, 2**23
_USUAL_OBJECTS, _UNGROUPED_VOXELS = 2000, 2048**3


@dataclass
class Draft:
    """Planners add stages to it in order. What a later planner needs of an earlier one, it is handed."""

    job: Job
    document: Document
    folder: ResultFolder
    modality: Modality[Any, Any]
    #: The scan's grid, which the modality sets first. `vox` and stored points refer to it.
    grid: Grid = field(init=False)
    #: Of the scan before it was cropped or downsampled, if it was.
    whole_grid: Grid | None = None
    #: The scan, if the modality has one: as it is shown, and with NaN for its padding.
    volume: Volume | None = None
    intensity: Volume | None = None
    #: What a task needs beside its own memory, if the scan is filtered on reading.
    reading_bytes: int = 0
    #: The voxels of `grid` outside which the mask is known to be empty, once it is planned.
    extent: Box | None = None
    #: For stages before the mask that serve only the directions. Given a `window`, each is called with
    #: the voxels that its directions depend on.
    confinable: list[Callable[[Box], None]] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    #: The layers so far, for the keys of a job that name a map.
    maps: dict[str, Layer] = field(default_factory=dict)
    #: See `Plan.unstored`.
    unstored: dict[str, Any] = field(default_factory=dict)
    #: Plans the registration of the job's atlas, if it has one.
    plan_anatomy: Callable[["Draft"], Anatomy] | None = None
    _stages: dict[str, Stage] = field(default_factory=dict)
    _written: set[Location] = field(default_factory=set)
    _shared: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def stages(self) -> tuple[Stage, ...]:
        return tuple(self._stages.values())

    @property
    def in_plane(self) -> bool:
        return self.modality.in_plane(self.job, self.grid)

    @property
    def stacking(self) -> Stacking:
        return self.modality.stacking(self.job)

    @property
    def background(self) -> Volume:
        """What shows the anatomy, for registration: the scan, or else the best of the maps so far."""
        names = filter(self.maps.__contains__, (self.modality.stand_in or "mask", "mask", "density"))
        return self.volume or self.maps[next(names)]

    def anatomy(self, key: str) -> Anatomy:
        """For a dotted key of the job that names structures or sides."""
        if self.plan_anatomy is None:
            raise self.error(key, "needs an atlas. Add an atlas section.")
        return self.plan_anatomy(self)

    def extent_on(self, grid: Grid) -> Box | None:
        """For the directions' grid, or one of cells. Samples beside the mask serve to interpolate it."""
        return self.extent and covering(grid, self.grid, self.extent).grown((1, 1, 1)).clipped(grid.box)

    @property
    def window(self) -> Box | None:
        """The extent, if it is a speck in a very large scan. Exports and pictures then show it alone."""
        return self.extent if self.extent and self.is_speck(self.extent) else None

    def side_within(self, shape: Shape, least: int, usual: int = _USUAL_SIDE) -> int:
        """Of a block, for work that follows the mask. A block is done whole, however little of it counts."""
        if not self.window or self.window.size > _SMALL_WINDOW:
            return usual
        while least < usual and len(Tiling(shape, (least,) * 3)) > _MOST_BLOCKS:
            least *= 2
        return min(least, usual)

    def is_speck(self, box: Box) -> bool:
        return self.grid.box.size > max(_UNGROUPED_VOXELS, _SPECK * box.size)

    def cell_of(self, side_um: float, grid: Grid) -> Shape:
        """The voxels of a cell over which things are pooled, which never spans independent sections."""
        if side_um > _MOST_CELL_VOX * grid.vox_um:
            found = f"a cell of {format_length(side_um)} is over the limit of {_MOST_CELL_VOX:,} voxels"
            raise InputError(f"{self.document.name}: {found}. Check its unit, and the voxel size.")
        depth, rows, columns = grid.whole_voxels(side_um)
        return 1 if self.stacking is Stacking.INDEPENDENT or grid.shape[0] == 1 else depth, rows, columns

    def add(self, stage: S) -> S:
        """A name that is taken gets a number."""
        if not self.fits(stage.task_bytes):
            needed = format_bytes(worker_bytes(stage.task_bytes + self.reading_bytes))
            raise self.error(
                "execution.memory_per_worker",
                f"{format_bytes(self.job.execution.memory_per_worker)} is too little: {stage.name} needs "
                f"{needed} even with its smallest block. Raise it, or use smaller scales or cells.",
            )
        names = itertools.chain([stage.name], (f"{stage.name}_{n}" for n in itertools.count(2)))
        stage.name = next(name for name in names if name not in self._stages)
        written = set(map(location_of, stage.writes))
        assert not written & self._written, f"two stages write {written & self._written}"
        self._written |= written
        self._stages[stage.name] = stage
        self.maps |= {layer.name: layer for layer in stage.layers_written}
        stage.task_bytes += self.reading_bytes * any(item is self.intensity for item in stage.reads)
        stage.most_tasks = self.most_tasks
        return stage

    def once(self, key: Hashable, plan: Callable[[], T]) -> T:
        """Plan something that several parts of a job may ask for, such as a region, only the first time."""
        if key not in self._shared:
            self._shared[key] = plan()
        return self._shared[key]

    def is_done(self, stage: Stage) -> bool:
        """Whether the result already holds the work of a stage that has been added."""
        if stage.name not in self.folder.records():
            return False
        wanted = blank_records(self.stages, self.folder)
        return Holdings.for_stages(self.stages, self.folder, wanted, self.folder, {}).is_complete(stage.name)

    def error(self, key: str, message: str) -> InputError:
        """An error about a dotted key of the job, with the line where it was written."""
        return self.document.error(key, message)

    def fits(self, task_bytes: int) -> bool:
        return worker_bytes(task_bytes + self.reading_bytes) <= self.job.execution.memory_per_worker

    def tiling(
        self,
        shape: Shape,
        task_bytes: Callable[[Shape], int],
        unit: Shape = (1, 1, 1),
        flat: bool = False,
        usual: int = _USUAL_SIDE,
    ) -> Tiling:
        """Blocks of whole `unit`s, as near to the requested block as the memory budget allows.

        With `flat`, blocks are one unit thick and correspondingly wider by default.
        """
        side = self.job.execution.block or (_FLAT_SIDE if flat or shape[0] == 1 else usual)
        side = min(side, max(shape))
        while side > 8 and not self.fits(task_bytes(rounded_block(shape, side, unit, flat))):
            side = side * 7 // 8 if side <= 32 else (side * 15 // 16) // 16 * 16
        return Tiling(shape, rounded_block(shape, side, unit, flat))

    @property
    def most_tasks(self) -> int | None:
        grids = [each.grid for each in (self, *self.maps.values()) if hasattr(each, "grid")]
        is_large = any(grid.box.size > _UNGROUPED_VOXELS for grid in grids)
        return self.job.execution.objects or (_USUAL_OBJECTS if is_large else None)
