"""The scan's intensity averaged over a width: for thresholds that ignore noise, or that follow a drift."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, Item
from fbdist.files.location import Location
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.job.regions import Local
from fbdist.job.units import Length
from fbdist.methods.binning import cell_sums, interpolated
from fbdist.stages.draft import Draft
from fbdist.stages.modality import Stacking
from fbdist.stages.regions.extent import extent_of
from fbdist.stages.regions.files import stage_name
from fbdist.stages.regions.intensity import intensity_of
from fbdist.stages.regions.sampling import sample
from fbdist.stages.regions.shapes import Combined
from fbdist.stages.sources import Region
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.volume import Volume

_MOST_CELL_VOX, _MOST_RADIUS_VOX = 64, 2048
_CELLS_PER_RADIUS = 4


class SumCells(BlockStage):
    """For each cell, the sum and the number of the voxels that have data and lie in the region."""

    def __init__(self, draft: Draft, name: str, volume: Volume, cell: Shape, region: Region | None) -> None:
        self.name, self.volume, self.cell, self.region = name, volume, cell, region
        grid = volume.grid
        self.layer = draft.folder.layer(f"work/{name}", grid.coarsened(cell), Encoding("float32", channels=2))
        self.reads, self.writes = [volume, *(region.reads if region else [])], [self.layer]
        self.settings = {"cell": cell, "region": region and region.settings}
        block = draft.tiling(grid.shape, self._task_bytes, cell, draft.stacking is not Stacking.VOLUME).block
        self.tiling = Tiling(self.layer.grid.shape, three(map(ceil_div, block, cell)))
        if region:
            self.extent = self.layer.extent = extent_of(region, grid).coarsened(cell)
        self.task_bytes, self.voxels = self._task_bytes(block), grid.box.size

    def _task_bytes(self, block: Shape) -> int:
        return Box.of(block).size * (3 * self.volume.dtype.itemsize + 24)

    def process_block(self, box: Box) -> None:
        fine = box.scaled(self.cell).clipped(self.volume.grid.box)
        voxels = self.volume.read(fine)
        counted = np.isfinite(voxels)
        if self.region:
            counted &= self.region.on(self.volume.grid, fine)
        sums = [
            cell_sums(voxels if counted.all() else np.where(counted, voxels, 0), self.cell),
            cell_sums(counted, self.cell),
        ]
        self.layer.write(box, np.array(sums, np.float32))


@dataclass(frozen=True)
class Averaged:
    """A volume: the mean over each cell and those within `reach` of it, interpolated. NaN where none is."""

    sums: Layer
    grid: Grid
    cell: Shape
    reach: Shape = (0, 0, 0)

    @property
    def location(self) -> Location:
        return self.sums.location

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float32)

    def read(self, box: Box) -> NDArray[np.float32]:
        from scipy.ndimage import correlate1d

        cells = box.coarsened(self.cell).grown((1, 1, 1)).clipped(self.sums.grid.box)
        held = cells.grown(self.reach).clipped(self.sums.grid.box)
        sums = self.sums.read(held)
        for axis, (reach, part) in enumerate(zip(self.reach, cells.relative_to(held).slices, strict=True), 1):
            if reach:
                sums = correlate1d(sums, np.ones(2 * reach + 1), axis, mode="constant")[
                    (slice(None),) * axis + (part,)
                ]
        with np.errstate(invalid="ignore"):
            return interpolated(sums[0] / sums[1], cells, self.cell, box)


@dataclass(frozen=True)
class LocalRegion:
    volume: Volume
    mean: Averaged
    is_bright: bool
    margin: float

    @property
    def reads(self) -> Sequence[Item]:
        return [self.volume, self.mean]

    @property
    def settings(self) -> Any:
        return {"bright": self.is_bright, "margin": self.margin, "reach": self.mean.reach}

    def on(self, grid: Grid, box: Box) -> NDArray[np.bool_]:
        return sample(self.volume.grid, self._own, np.bool_, grid, box, True)

    def _own(self, box: Box) -> NDArray[np.bool_]:
        mean, voxels = self.mean.read(box), self.volume.read(box)
        margin = np.float32(self.margin) * np.abs(mean)
        return voxels > mean + margin if self.is_bright else voxels < mean - margin


def plan_smoothed(draft: Draft, width: Length, key: str, needed: Box | None = None) -> Averaged:
    """It has values only in the box where it is `needed`, if that is a speck of the scan."""
    volume = intensity_of(draft, key)
    cell = _cell(draft, _checked_um(draft, width, key, _MOST_CELL_VOX))
    name = "mean_" + "_".join(map(str, cell))
    if needed and draft.is_speck(needed):
        stage = draft.add(SumCells(draft, f"mean_{stage_name(key)}", volume, cell, None))
        stage.extent = stage.layer.extent = needed.coarsened(cell).grown((2, 2, 2))
        stage.settings |= {"around": vars(needed)}
        return Averaged(stage.layer, volume.grid, cell)
    sums = draft.once(name, lambda: draft.add(SumCells(draft, name, volume, cell, None)).layer)
    return Averaged(sums, volume.grid, cell)


def plan_local(draft: Draft, local: Local, key: str, smoothed: Volume | None, among: list[Region]) -> Region:
    """The mean takes in only the voxels that lie in all of `among`."""
    volume, radius_um = (
        intensity_of(draft, key),
        _checked_um(draft, local.radius, f"{key}.radius", _MOST_RADIUS_VOX),
    )
    cell = _cell(draft, min(radius_um / _CELLS_PER_RADIUS, _MOST_CELL_VOX * draft.grid.vox_um))
    sums = draft.add(
        SumCells(draft, f"mean_{stage_name(key)}", volume, cell, Combined(among) if among else None)
    ).layer
    depth, rows, columns = (round(radius_um / side) for side in sums.grid.voxel_um)
    mean = Averaged(sums, volume.grid, cell, (depth * (draft.stacking is Stacking.VOLUME), rows, columns))
    return LocalRegion(smoothed or volume, mean, local.keep == "bright", local.margin)


def _cell(draft: Draft, side_um: float) -> Shape:
    depth, rows, columns = map(min, draft.grid.whole_voxels(side_um), draft.grid.shape)
    return depth if draft.stacking is Stacking.VOLUME else 1, rows, columns


def _checked_um(draft: Draft, length: Length, key: str, most_vox: int) -> float:
    if not 0.999 <= length.um(draft.grid) / draft.grid.vox_um <= most_vox:
        raise draft.error(key, f"must be from 1 to {most_vox:,} voxels. Check its unit.")
    return length.um(draft.grid)
