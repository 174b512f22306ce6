"""Steps that change a scan's voxels. They are computed on reading, and one stage may store the last."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, Item, Stage
from fbdist.geometry.box import Box, Shape, Triple, ceil_div, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.methods.downsample import downsample, margin
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Encoding
from fbdist.storage.volume import Volume

_PIECE_SIDE = 112


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The smallest of float32 and float64 that holds the type's values."""
    return np.result_type(dtype, np.float32)


class Filter(ABC):
    """Floats on a grid, with NaN where there are no data."""

    grid: Grid
    dtype: np.dtype[Any]
    reads: Sequence[Item]
    settings: list[Any]

    @abstractmethod
    def read(self, box: Box) -> NDArray[Any]: ...

    @abstractmethod
    def task_bytes(self, block: Shape) -> int: ...

    def _follow(self, source: "Filter", settings: Any) -> None:
        self.source, self.grid, self.dtype = source, source.grid, source.dtype
        self.reads, self.settings = source.reads, [*source.settings, settings]


class Floats(Filter):
    def __init__(self, volume: Volume) -> None:
        self.volume, self.grid, self.dtype = volume, volume.grid, float_type(volume.dtype)
        self.reads, self.settings = [volume], []

    def read(self, box: Box) -> NDArray[Any]:
        return self.volume.read(box).astype(self.dtype, copy=False)

    def task_bytes(self, block: Shape) -> int:
        voxels = Box.of(block).clipped(self.grid.box).size
        return voxels * (3 * self.volume.dtype.itemsize + self.dtype.itemsize + 2)


class Cropped(Filter):
    def __init__(self, source: Filter, box: Box) -> None:
        self._follow(source, {"crop": [box.start, box.stop]})
        self.grid, self.back = source.grid.cropped(box), Box(three(-a for a in box.start), box.stop)

    def read(self, box: Box) -> NDArray[Any]:
        return self.source.read(box.relative_to(self.back))

    def task_bytes(self, block: Shape) -> int:
        return self.source.task_bytes(block)


class Downsampled(Filter):
    def __init__(self, source: Filter, factor: Shape) -> None:
        self._follow(source, {"downsample": factor})
        self.factor, self.grid = factor, source.grid.coarsened(factor)

    def read(self, box: Box) -> NDArray[Any]:
        wanted = box.scaled(self.factor).grown(margin(self.factor))
        found = wanted.clipped(self.source.grid.box)
        lacking = zip(
            np.subtract(found.start, wanted.start), np.subtract(wanted.stop, found.stop), strict=True
        )
        return downsample(np.pad(self.source.read(found), list(lacking), mode="edge"), self.factor)

    def task_bytes(self, block: Shape) -> int:
        fine = Box.of(block).clipped(self.grid.box).scaled(self.factor).grown(margin(self.factor))
        return self.source.task_bytes(fine.shape) + 2 * fine.size * self.dtype.itemsize


class Denoised(Filter):
    def __init__(self, source: Filter, sigma_vox: Triple) -> None:
        self._follow(source, {"denoise_vox": sigma_vox})
        self.sigma_vox, self.halo = sigma_vox, three(int(4 * sigma + 0.5) for sigma in sigma_vox)

    def read(self, box: Box) -> NDArray[Any]:
        from scipy.ndimage import gaussian_filter

        around = box.grown(self.halo).clipped(self.grid.box)
        smooth = gaussian_filter(self.source.read(around), self.sigma_vox, mode="nearest", radius=self.halo)
        return smooth[box.relative_to(around).slices]

    def task_bytes(self, block: Shape) -> int:
        around = Box.of(map(min, Box.of(block).grown(self.halo).shape, self.grid.shape))
        return self.source.task_bytes(around.shape) + around.size * self.dtype.itemsize


class Prepare(BlockStage):
    name = "prepare"

    def __init__(self, draft: Draft, source: Filter, flat: bool) -> None:
        self.source, self.target = (
            source,
            draft.folder.layer("volume", source.grid, Encoding(source.dtype.name)),
        )
        self.reads, self.writes, self.settings = source.reads, [self.target], source.settings
        self.tiling = draft.tiling(source.grid.shape, self._task_bytes, (1, 8, 8), flat)
        self.task_bytes = self._task_bytes(self.tiling.block)

    def _task_bytes(self, block: Shape) -> int:
        return self.source.task_bytes(block) + 2 * Box.of(block).size * self.source.dtype.itemsize

    def process_block(self, box: Box) -> None:
        self.target.write(box, self.source.read(box))


class Unstored(Stage):
    """A volume that is filtered anew on each reading. As a stage it only writes a note, which lends those
    that read it a fingerprint of the scan and the filters."""

    name = "filters"

    def __init__(self, draft: Draft, source: Filter) -> None:
        self.source, self.grid, self.dtype = source, source.grid, source.dtype
        self.location = draft.folder.note(self.name).location
        self.reads, self.writes, self.settings = source.reads, [self.location], source.settings
        side = min(draft.job.execution.block or _PIECE_SIDE, _PIECE_SIDE)
        self.piece: Shape = (1, 8 * side, 8 * side) if self.grid.shape[0] == 1 else (side, side, 2 * side)

    def process(self, payload: int) -> None:
        self.location.write_json(self.settings)

    def read(self, box: Box) -> NDArray[Any]:
        """In even pieces, so that the filters' memory does not follow the box."""
        piece = three(
            ceil_div(n, ceil_div(n, side) or 1) or 1 for n, side in zip(box.shape, self.piece, strict=True)
        )
        out, back = np.empty(box.shape, self.dtype), Box(three(-a for a in box.start), box.stop)
        for part in Tiling(box.shape, piece):
            out[part.slices] = self.source.read(part.relative_to(back))
        return out


def unstored(draft: Draft, source: Filter) -> Volume:
    volume = draft.add(Unstored(draft, source))
    draft.reading_bytes = source.task_bytes(volume.piece)
    return volume
