"""Regions and labels from a file, at any resolution."""

import functools
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.errors import InputError
from fbdist.geometry.box import Box
from fbdist.geometry.extents import spanning
from fbdist.geometry.grid import Grid
from fbdist.job.regions import Conditions
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.copying import chunked_volume
from fbdist.stages.ingest.placing import placed_grid
from fbdist.stages.regions.placement import place
from fbdist.stages.regions.sampling import sample
from fbdist.storage.volume import Volume

_MOST_READ_VOXELS, _LEAST_SCAN_VOXELS, _WORTH_READING = 2**27, 512**3, 64


@dataclass(frozen=True)
class Labels:
    """The values of a file, on any grid. They are zero beyond it."""

    volume: Volume
    #: Whether it covers the scan exactly, so that a cell that overhangs the scan takes its last voxel.
    extend: bool
    settings: None = None

    @property
    def reads(self) -> Sequence[Item]:
        return [self.volume]

    def on(self, grid: Grid, box: Box) -> NDArray[Any]:
        return sample(self.volume.grid, self.volume.read, self.volume.dtype, grid, box, self.extend)


@dataclass(frozen=True)
class FileRegion:
    labels: Labels
    #: The labels that count, or None for any but zero.
    settings: list[int] | None = None
    #: The file's voxels outside which it has none of them, if that is known.
    filled: Box | None = None

    @property
    def reads(self) -> Sequence[Item]:
        return self.labels.reads

    def on(self, grid: Grid, box: Box) -> NDArray[np.bool_]:
        return self.holds(self.labels.on(grid, box))

    def holds(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        if self.settings is not None:
            return np.isin(values, self.settings)
        return np.abs(values) > 0 if values.dtype.kind == "f" else values != 0


def plan_file_region(draft: Draft, spec: Conditions, key: str) -> FileRegion:
    """A small file is read now if the scan is large, to learn what part of the scan it leaves out."""
    region, name = FileRegion(plan_labels(draft, spec, key), spec.label), (spec.path, str(spec.selection))
    own = region.labels.volume.grid.box
    if own.size > _MOST_READ_VOXELS or draft.grid.box.size < _WORTH_READING * own.size + _LEAST_SCAN_VOXELS:
        return region
    opened = functools.partial(draft.modality.open, spec.path, **spec.selection, of_labels=True)
    inside = region.holds(draft.once(("voxels", *name), lambda: opened().read(own)))
    return replace(region, filled=spanning(inside.max(axes) for axes in ((1, 2), (0, 2), (0, 1))))


def stage_name(key: str) -> str:
    """A job's key may hold any text, and a stage's name must be fit for a file."""
    if re.fullmatch(r"[a-z0-9]+(\.[a-z0-9]+){0,8}", key) and len(key) < 60:
        return "region_" + key.replace(".", "_")
    readable = re.sub(r"[^a-z0-9]+", "_", key.lower())[:60]
    return f"region_{readable}_{hashlib.sha256(key.encode(errors='replace')).hexdigest()[:6]}"


def plan_labels(draft: Draft, spec: Conditions, key: str) -> Labels:
    """The values of a region's `path`. Regions that take different labels of one file share its copy."""

    def plan() -> Labels:
        scan = draft.modality.open(spec.path, **spec.selection, of_labels=True)
        stated = placed_grid(draft, scan, spec.voxel_size, key) if spec.voxel_size else scan.stated
        try:
            grid, covers, warnings = place(
                scan, stated, draft.grid, draft.whole_grid or draft.grid, bool(spec.voxel_size)
            )
        except InputError as error:
            raise draft.error(key, str(error)) from None
        draft.warnings += warnings
        return Labels(chunked_volume(draft, f"work/{stage_name(key)}", scan, grid), covers)

    return draft.once(("labels", spec.path, str(spec.selection), spec.voxel_size), plan)
