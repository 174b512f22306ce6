"""Applying the job's mask to a block, and counting what each condition removes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.job.regions import RegionSpec
from fbdist.stages.plan import Plan
from fbdist.stages.regions import plan_region
from fbdist.stages.sources import Region
from fbdist.stages.stage import Item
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

    def require(self, condition: str, holds: NDArray[np.bool_]) -> None:
        self.allowed = holds if self.allowed is None else self.allowed & holds
        self.count_down_to(int(np.count_nonzero(self.allowed)), condition)

    def count_down_to(self, left: int, condition: str) -> None:
        self.tally[_REMOVED + condition], self.left = self.left - left, left


@dataclass(frozen=True)
class MaskRule:
    region: Region | None
    #: By the job's key: "min_" or "max_", then "intensity" or the name of a map.
    limits: dict[str, float]

    @property
    def reads(self) -> Sequence[Item]:
        return self.region.reads if self.region else []

    @property
    def settings(self) -> Any:
        return {"region": self.region and self.region.settings, "limits": self.limits}

    def begin(self, grid: Grid, box: Box) -> BlockMask:
        """Apply the conditions that need no voxel of the scan."""
        mask = BlockMask(box.size)
        if self.region:
            mask.require("mask.path", self.region.on(grid, box))
        return mask

    def limit(self, mask: BlockMask, quantity: str, values: NDArray[Any], unit: float = 1) -> None:
        """Apply the limits on a quantity whose `values` are it times `unit`."""
        for key, compare, whole in (("min_", np.greater_equal, np.ceil), ("max_", np.less_equal, np.floor)):
            if (bound := self.limits.get(key + quantity)) is not None:
                # Comparing integers with an integer saves converting every voxel to a float.
                bound = int(whole(round(bound * unit, 9))) if values.dtype.kind in "iu" else bound * unit
                mask.require(f"mask.{key}{quantity}", compare(values, bound))


def plan_mask(plan: Plan, maps: dict[str, Encoding]) -> MaskRule:
    """`maps` are those that the orientation method gives."""
    mask = plan.job.mask
    limits = {key: value for key, value in mask if key[:4] in ("min_", "max_") and value is not None}
    for key in limits:
        if key[4:] not in maps and not (key[4:] == "intensity" and plan.volume):
            raise plan.error(
                f"mask.{key}", f"{plan.job.orientation.method} gives no {key[4:]}. Remove the key."
            )
    region = plan_region(plan, RegionSpec(path=mask.path), "mask.path") if mask.path else None
    return MaskRule(region, limits)


def removals(tally: Tally, voxels: int) -> str:
    """As in "mask.min_fa removed 1,200 (12.0%)"."""
    counts = under(tally, _REMOVED).items()
    return ", ".join(f"{name} removed {count:,} ({count / voxels:.1%})" for name, count in counts if count)
