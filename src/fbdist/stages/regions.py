"""From a region in the job to something that stages can ask about voxels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbdist.formats.readers import open_scan
from fbdist.geometry.box import Box, three
from fbdist.geometry.grid import Grid
from fbdist.job.regions import RegionSpec
from fbdist.stages.ingest import chunked_volume
from fbdist.stages.plan import Plan
from fbdist.stages.sources import Region, Volume
from fbdist.stages.stage import Item


@dataclass(frozen=True)
class FileRegion:
    volume: Volume
    settings: None = None

    @property
    def reads(self) -> Sequence[Item]:
        return [self.volume]

    def on(self, grid: Grid, box: Box) -> NDArray[np.bool_]:
        own = self.volume.grid
        axes = zip(grid.centres_um(box), own.origin_um, own.voxel_um, own.shape, strict=True)
        index = [
            np.floor((um - start) / side + 0.5).astype(np.int64).clip(0, n - 1) for um, start, side, n in axes
        ]
        needed = Box(three(int(i[0]) for i in index), three(int(i[-1]) + 1 for i in index))
        inside = np.abs(self.volume.read(needed)) > 0
        return inside if grid == own else inside[np.ix_(*(i - i[0] for i in index))]


def plan_region(plan: Plan, spec: RegionSpec, key: str) -> Region:
    """`key` is the region's dotted key in the job. It names errors and any stages that the region needs."""
    if key not in plan.regions:
        plan.regions[key] = _file_region(plan, spec, key)
    return plan.regions[key]


def _file_region(plan: Plan, spec: RegionSpec, key: str) -> Region:
    scan = open_scan(spec.path)
    if scan.shape != plan.grid.shape:
        message = f"{scan.location} has shape {scan.shape}, and the scan {plan.grid.shape}. Make them equal."
        raise plan.error(key, message)
    return FileRegion(chunked_volume(plan, "region_" + key.replace(".", "_"), scan, plan.grid))
