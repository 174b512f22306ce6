"""Applying the job's mask to a block, and counting what each condition removes."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.stages.draft import Draft
from fbdist.stages.regions.extent import extent_of
from fbdist.stages.regions.files import FileRegion, plan_labels
from fbdist.stages.regions.intensity import Limit, plan_intensity
from fbdist.stages.regions.planner import intensity_bounds, plan_region, region_parts
from fbdist.stages.regions.shapes import BoxRegion, Combined
from fbdist.stages.sources import Region
from fbdist.storage.layer import Encoding
from fbdist.storage.tally import Tally, under

_REMOVED = "removed by "


@dataclass
class BlockMask:
    """The voxels of a block that are still allowed. A voxel counts against the first condition it fails."""

    left: int
    #: None while every voxel is allowed.
    allowed: NDArray[np.bool_] | None = None
    tally: Tally = field(default_factory=dict)
    #: Under sparse directions: the scan's voxels that it covers, and those of them that `left` counts.
    covers: Box | None = None
    counted: Box | None = None

    @property
    def is_empty(self) -> bool:
        return not self.left and (self.counted is None or self.allowed is None or not self.allowed.any())

    def require(self, condition: str, holds: NDArray[np.bool_]) -> None:
        self.allowed = holds if self.allowed is None else self.allowed & holds
        part = self.counted.relative_to(self.covers).slices if self.counted and self.covers else ...
        self.count_down_to(int(np.count_nonzero(self.allowed[part])), condition)

    def count_down_to(self, left: int, condition: str) -> None:
        self.tally[_REMOVED + condition], self.left = self.left - left, left


@dataclass(frozen=True)
class MaskRule:
    #: By the job's dotted key.
    regions: dict[str, Region]
    #: By the job's key: "min_" or "max_", then "intensity" or the name of a map.
    limits: dict[str, Limit]

    @property
    def region(self) -> Region | None:
        """All conditions on place as one."""
        return Combined(list(self.regions.values())) if self.regions else None

    @property
    def reads(self) -> Sequence[Item]:
        regions = [item for region in self.regions.values() for item in region.reads]
        return regions + [item for limit in self.limits.values() for item in limit.reads]

    @property
    def settings(self) -> Any:
        regions = {key: region.settings for key, region in self.regions.items()}
        return {"regions": regions, "limits": {key: limit.given for key, limit in self.limits.items()}}

    def _bounding(self, grid: Grid) -> dict[str, Box]:
        """The extents of the first conditions, as long as it is known which of them removes each voxel."""
        found = {}
        for key, region in self.regions.items():
            found[key] = extent_of(region, grid)
            if not isinstance(region, BoxRegion):
                break
        return found

    def extent(self, grid: Grid) -> Box:
        return functools.reduce(Box.clipped, self._bounding(grid).values(), grid.box)

    def count_outside(self, grid: Grid, box: Box) -> Tally:
        """The tally of a box that misses the extent."""
        mask = BlockMask(box.size)
        for key, extent in self._bounding(grid).items():
            if mask.left:
                mask.count_down_to((box := box.clipped(extent)).size, key)
        return mask.tally | {"fibre voxels": 0}

    def begin(self, grid: Grid, box: Box, counted: Box | None = None) -> BlockMask:
        """Apply the conditions on place, so that a block that they empty need not be read."""
        mask = BlockMask(counted.size, covers=box, counted=counted) if counted else BlockMask(box.size)
        for key, region in self.regions.items():
            if not mask.is_empty:
                mask.require(key, region.on(grid, box))
        return mask

    def limit(self, mask: BlockMask, quantity: str, values: NDArray[Any], unit: float = 1) -> None:
        """Apply the limits on a quantity whose `values` are it times `unit`."""
        for key in (f"min_{quantity}", f"max_{quantity}"):
            if key in self.limits:
                mask.require(f"mask.{key}", self.limits[key].holds(values, unit))


def mask_file(draft: Draft) -> Region | None:
    """The region of `mask.path`. The scan is not to be read far outside it."""
    mask = draft.job.mask
    return FileRegion(plan_labels(draft, mask, "mask.path"), mask.label) if mask.path else None


def plan_mask(draft: Draft, maps: dict[str, Encoding]) -> MaskRule:
    """`maps` are those that the orientation method gives."""
    mask, limits = draft.job.mask, {}
    for key, given in mask:
        if key[:4] in ("min_", "max_") and key[4:] != "intensity" and given is not None:
            if key[4:] not in maps:
                method = draft.job.orientation.method
                raise draft.error(f"mask.{key}", f"{method} gives no {key[4:]}. Remove the key.")
            limits[key] = Limit(given, key[:4] == "min_")
    if mask.is_reshaped:
        return MaskRule({"the mask's region": plan_region(draft, mask, "mask")}, limits)
    if bounds := intensity_bounds(mask):
        limits |= dict(zip(bounds, plan_intensity(draft, bounds, "mask").limits, strict=True))
    return MaskRule(region_parts(draft, mask, "mask"), limits)


def removers(tally: Tally) -> list[str]:
    """The conditions that removed a voxel."""
    return [name for name, count in under(tally, _REMOVED).items() if count]


def removed_together(tally: Tally, conditions: Sequence[str], name: str) -> Tally:
    keys = {_REMOVED + condition for condition in conditions} & tally.keys()
    return {key: tally[key] for key in tally.keys() - keys} | {
        _REMOVED + name: sum(tally[key] for key in keys)
    }


def removals(tally: Tally, voxels: int) -> str:
    """As in "mask.min_fa removed 1,200 (12.0%)"."""
    counts = under(tally, _REMOVED).items()
    return ", ".join(f"{name} removed {count:,} ({count / voxels:.1%})" for name, count in counts if count)
