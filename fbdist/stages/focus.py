"""The part of a very large store that a job reads. The store is then known by that part alone."""

import numpy as np

from fbdist.engine.stage import BlockStage, location_of
from fbdist.geometry.box import Box, three
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.method import MaskedMethod
from fbdist.stages.sources import PlacedScan


def set_focus(draft: Draft, source: MaskedMethod) -> None:
    """To the box of the mask, with its halo, unless some stage goes through the scan regardless of it."""
    volume, mask, grid = draft.volume, draft.job.mask, draft.grid
    if not isinstance(volume, PlacedScan) or not (mask.box or mask.sphere):
        return
    masked = set(map(location_of, source.reads))
    for stage in draft.stages:
        read = set(map(location_of, stage.reads))
        if isinstance(stage, BlockStage) and volume.location in read and not masked <= read:
            return
    box = mask.box.voxels(grid) if mask.box else grid.box
    if mask.sphere:
        centre, reach = (
            np.array(mask.sphere.centre.index(grid)),
            mask.sphere.radius.um(grid) / np.array(grid.voxel_um),
        )
        box = box.clipped(Box(three(map(int, centre - reach - 1)), three(map(int, centre + reach + 2))))
    steps = np.divide(source.method.grid.voxel_um, grid.voxel_um)
    halo = three(map(int, np.ceil((np.array(source.method.halo) + 1) * steps)))
    volume.scan.focus = box.grown(halo).clipped(grid.box)
