"""From the MRI's file to clean volumes, their mean b0 and a mask."""

import math

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, Stage
from fbdist.errors import InputError
from fbdist.formats.mri import MriImage
from fbdist.geometry.box import Box, three
from fbdist.methods.dmri import cleaning
from fbdist.methods.dmri.gradients import Gradients
from fbdist.reference.registration.blocks import LABEL, LIBRARY_BYTES, SCALAR, WholeStage, blocks_of
from fbdist.stages.draft import Draft
from fbdist.storage.series import Series


class ByVolume(Stage):
    series: Series

    @property
    def tasks(self) -> int:
        return self.series.count

    def create(self) -> None:
        self.series.create()

    def label(self, index: int) -> str:
        return f"{self.name} volume {index}"


class IngestMri(ByVolume):
    name = "dmri_ingest"

    def __init__(self, draft: Draft, image: MriImage, suffix: str = "") -> None:
        self.name += suffix
        self.image, self.series = (
            image,
            Series(draft.folder / f"dmri/volumes{suffix}.zarr", image.grid, image.count),
        )
        self.reads, self.writes, self.task_bytes = [image], [self.series], 24 * image.grid.box.size

    def process(self, payload: int) -> None:
        self.series.write_volume(payload, self.image.volume(payload))


class Denoise(BlockStage):
    name, may_group = "dmri_denoise", False

    def __init__(self, draft: Draft, source: Series) -> None:
        self.source, self.series = (
            source,
            Series(draft.folder / "dmri/denoised.zarr", source.grid, source.count),
        )
        self.reads, self.writes = [source], [self.series]
        self.radii = cleaning.patch_radii(source.grid.shape, source.count)
        if math.prod(2 * radius + 1 for radius in self.radii) < 9:
            raise draft.error(
                "dmri.denoise", f"an image of shape {source.grid.shape} is too small. Remove it."
            )
        self.halo, self.tiling = three(2 * radius for radius in self.radii), blocks_of(source.grid, 32)
        self.task_bytes = LIBRARY_BYTES + 24 * source.count * Box.of(self.tiling.block).grown(self.halo).size

    def create(self) -> None:
        self.series.create(self.tiling.block)

    def process_block(self, box: Box) -> None:
        wide = box.grown(self.halo).clipped(self.source.grid.box)
        clean = cleaning.denoised(self.source.read(wide), self.radii)
        self.series.write(box, clean[(slice(None), *box.relative_to(wide).slices)])


class RemoveGibbs(ByVolume):
    name = "dmri_gibbs"

    def __init__(self, draft: Draft, source: Series, axis: int) -> None:
        self.source, self.series = (
            source,
            Series(draft.folder / "dmri/unrung.zarr", source.grid, source.count),
        )
        self.reads, self.writes, self.axis, self.settings = [source], [self.series], axis, {"axis": axis}
        if min(np.delete(source.grid.shape, axis)) < 8:
            raise draft.error("dmri.gibbs", "the slices are under 8 voxels wide. Name the axis across them.")
        self.task_bytes = LIBRARY_BYTES + 28 * source.grid.box.size

    def process(self, payload: int) -> None:
        self.series.write_volume(payload, cleaning.unrung(self.source.volume(payload), self.axis))


class MeanB0(WholeStage):
    name = "dmri_b0"
    may_refuse = True

    def __init__(self, draft: Draft, series: Series, gradients: Gradients, given: MriImage | None) -> None:
        self.series, self.gradients, self.given = series, gradients, given
        self.b0 = draft.folder.layer("dmri_b0", series.grid, SCALAR)
        self.mask = draft.folder.layer("dmri_mask", series.grid, LABEL)
        self.reads, self.writes = [series, *filter(None, [given])], [self.b0, self.mask]
        self.settings, self.task_bytes = gradients.b.tolist(), LIBRARY_BYTES + 32 * series.grid.box.size

    def _mean(self, volumes: NDArray[np.intp]) -> NDArray[np.float32]:
        return np.asarray(sum(self.series.volume(n) for n in volumes) / np.float32(len(volumes)))

    def process(self, payload: int) -> None:
        b0 = self._mean(self.gradients.unweighted)
        if self.given:
            mask = (self.given.volume() != 0) & (b0 > 0)
        else:
            mask = cleaning.signal_mask(b0, self._mean(self.gradients.shells[-1].volumes))
        if not mask.any():
            key = "dmri.mask" if self.given else "dmri.path"
            raise InputError(f"{key}: leaves no voxel with a b0 signal above zero. Check the file.")
        self.b0.write(self.b0.grid.box, b0)
        self.mask.write(self.mask.grid.box, mask.view(np.uint8))
