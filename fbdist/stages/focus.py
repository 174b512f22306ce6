"""The part of a very large store that a job reads. The store is then known by that part alone."""

import numpy as np

from fbdist.engine.stage import BlockStage, location_of
from fbdist.geometry.box import three
from fbdist.geometry.extents import covering, hull
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.method import MaskedMethod
from fbdist.stages.sources import PlacedScan


def set_focus(draft: Draft, source: MaskedMethod) -> None:
    """To the box of the mask, with its halo, unless some stage goes through the scan regardless of it."""
    volume, box, grid = draft.volume, draft.extent, draft.grid
    if not isinstance(volume, PlacedScan) or box is None:
        return
    masked = set(map(location_of, source.reads))
    for stage in draft.stages:
        read = set(map(location_of, stage.reads))
        if isinstance(stage, BlockStage) and volume.location in read and not masked <= read:
            if not (stage.extent and stage.layers_written):
                return
            box = hull([box, covering(grid, stage.layers_written[0].grid, stage.extent)])
    steps = np.divide(source.method.grid.voxel_um, grid.voxel_um)
    halo = three(map(int, np.ceil((np.array(source.method.halo) + 1) * steps)))
    volume.scan.focus = box.grown(halo).clipped(grid.box)
