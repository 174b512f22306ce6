"""What `ignore: auto` leaves out. The scan is binned, its texture described, and the two compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, Item
from fbdist.geometry.box import Box, Shape, ceil_div, three
from fbdist.geometry.extents import outside
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.methods.binning import spread_over
from fbdist.methods.obstacles import finding, texture
from fbdist.methods.obstacles.texture import Binning
from fbdist.methods.tensor.normalisation import Normalisation
from fbdist.stages.draft import Draft
from fbdist.stages.regions.sampling import sample
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.note import Note
from fbdist.storage.tally import Tally
from fbdist.storage.volume import Volume


class BinScan:
    """Binned as it is read: stored, the bins would take half the bytes of an 8-bit scan."""

    def __init__(self, draft: Draft, volume: Volume, normalisation: Note, binning: Binning) -> None:
        self.volume, self.normalisation, self.bin = volume, normalisation, binning.bin
        self.grid, self.voxels = volume.grid.coarsened(self.bin), volume.grid.box.size
        self.reads: Sequence[Item] = [volume, normalisation]
        unit = Box.of(self.bin).scaled(binning.patch).shape
        block = draft.tiling(volume.grid.shape, self._block_bytes, unit, binning.flat).block
        self.tiling = Tiling(self.grid.shape, three(map(ceil_div, block, self.bin)))

    def _block_bytes(self, block: Shape) -> int:
        return Box.of(block).size * (3 * self.volume.dtype.itemsize + 12) * 3 // 2

    def read_bytes(self, bins: Shape) -> int:
        converted = 0 if self.volume.dtype in (np.uint8, np.uint16, np.float32) else 8
        return Box.of(bins).scaled(self.bin).size * (3 * self.volume.dtype.itemsize + converted)

    def read(self, box: Box) -> NDArray[np.float32]:
        voxels = self.volume.read(box.scaled(self.bin).clipped(self.volume.grid.box))
        return texture.binned(voxels, self.bin, Normalisation(*self.normalisation.value))


class DescribeTexture(BlockStage):
    name = "ignore_texture"

    def __init__(self, draft: Draft, bins: BinScan, binning: Binning) -> None:
        self.bins, self.binning = bins, binning
        apart = Box.of(binning.step).scaled(binning.patch).shape
        grid = replace(self.bins.grid.strided(apart), shape=binning.windows_around(self.bins.grid.box).shape)
        self.layer = draft.folder.layer(
            f"work/{self.name}", grid, Encoding("float32", channels=texture.CHANNELS)
        )
        self.reads, self.writes, self.settings = (
            bins.reads,
            [self.layer],
            {"flat": binning.flat, "bin": bins.bin},
        )
        # One more than a block of bins has, as there is a window at either end of the scan.
        self.tiling = Tiling(grid.shape, binning.windows_around(Box.of(bins.tiling.block)).shape)
        held = self._held(self.tiling[0])
        self.task_bytes, self.voxels = 24 * held.size + bins.read_bytes(held.shape) * 5 // 4, bins.voxels

    def _held(self, windows: Box) -> Box:
        return self.binning.bins_under(windows).clipped(self.bins.grid.box)

    def process_block(self, box: Box) -> None:
        held = self._held(box)
        self.layer.write(box, texture.describe_windows(self.bins.read(held), held, box, self.binning))


class FindObstacles(BlockStage):
    name = "ignore"

    def __init__(self, draft: Draft, bins: BinScan, windows: Layer, binning: Binning) -> None:
        self.bins, self.windows, self.binning = bins, windows, binning
        self.layer = draft.folder.layer("ignored", self.bins.grid, Encoding("uint8", kind="label"))
        self.reads, self.writes = [*bins.reads, windows], [self.layer]
        self.tiling, self.voxels = bins.tiling, bins.voxels
        held = Box.of(self.tiling.block).grown(finding.reach(binning)).shape
        held = three(map(min, held, self.bins.grid.shape))
        self.task_bytes = 16 * Box.of(held).size + bins.read_bytes(held)

    def process_block(self, box: Box) -> Tally:
        held = box.grown(finding.reach(self.binning)).clipped(self.bins.grid.box)
        windows = self.windows.read(self.binning.windows_around(held))
        found = finding.obstacles_in(self.bins.read(held), held, windows, self.binning, box)
        for part in outside(box, self.layer.filled):  # there its surroundings were not read
            found[part.relative_to(box).slices] = 0
        self.layer.write(box, found)
        return {
            name: int(np.count_nonzero(found == n))
            for name, n in (("dark", finding.DARK), ("bright", finding.BRIGHT))
        }

    def findings(self, tally: Tally) -> list[str]:
        dark, bright = (tally[name] / self.layer.filled.size for name in ("dark", "bright"))
        whole = "the mask's surroundings" if self.extent else "the scan"
        return [f"{dark:.1%} of {whole} is left out as too dark for fibre, and {bright:.1%} as too bright"]


@dataclass(frozen=True)
class BinnedRegion:
    """The nonzero cells of a layer, each of which covers `bin` voxels of `fine`."""

    layer: Layer
    fine: Grid
    bin: Shape
    settings: str = "auto"

    @property
    def reads(self) -> Sequence[Item]:
        return [self.layer]

    def on(self, grid: Grid, box: Box) -> NDArray[np.bool_]:
        return sample(self.fine, self._own, np.bool_, grid, box, True)

    def _own(self, box: Box) -> NDArray[np.bool_]:
        return spread_over(self.layer.read(box.coarsened(self.bin)) != 0, self.bin, box)


def plan_obstacles(
    draft: Draft, volume: Volume, normalisation: Note, sigma_um: float, everywhere: bool
) -> BinnedRegion:
    """`sigma_um` is the finest scale of the gradient, which tells how fine the texture is.

    Unless they are needed `everywhere`, obstacles are sought only around a very small mask.
    """
    binning = Binning.of(volume.grid, sigma_um)
    bins = BinScan(draft, volume, normalisation, binning)
    windows = draft.add(DescribeTexture(draft, bins, binning))
    found = draft.add(FindObstacles(draft, bins, windows.layer, binning))

    def confine(voxels: Box) -> None:
        found.extent = found.layer.extent = voxels.coarsened(binning.bin)
        held = found.extent.grown(finding.reach(binning)).clipped(bins.grid.box)
        windows.extent = windows.layer.extent = binning.windows_around(held)
        windows.settings |= {"around": vars(voxels)}

    if not everywhere:
        draft.confinable.append(confine)
    return BinnedRegion(found.layer, volume.grid, binning.bin)
