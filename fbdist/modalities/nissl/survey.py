"""What is found before any direction: an overview, each section's stain, and its tissue and cells."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Stage
from fbdist.geometry.box import Box
from fbdist.geometry.samples import sample_boxes
from fbdist.geometry.tiling import Tiling
from fbdist.methods.binning import cell_means
from fbdist.methods.nissl.cells import cluster_pixels, find_cells
from fbdist.methods.nissl.tissue import Flags, Image, Stain, pixel_noise
from fbdist.modalities.nissl.slide import SectionBlocks, Slide, inner_layer
from fbdist.stages.draft import Draft
from fbdist.stages.sources import Region
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.tally import Tally

#: The values of the layer `cells`. Zero is glass, the tissue's edge, or outside `mask.path`.
TISSUE, CELL = 1, 2
_WINDOW = (1, 1024, 1024)
_PATCH_BYTES = 48


class Overview(SectionBlocks):
    name = "nissl_overview"

    def __init__(self, draft: Draft, slide: Slide) -> None:
        self.layer = inner_layer(draft, "overview", slide.patches, Encoding("float32"))
        self.reads, self.writes, self.settings = [slide.volume], [self.layer], slide.patch
        self.pixel_bytes = 3 * slide.volume.dtype.itemsize + 16 / slide.patch[1]
        self.cut(draft, slide, slide.patch)

    def compute(self, box: Box) -> tuple[list[NDArray[Any]], Tally]:
        return [cell_means(self.slide.volume.read(box)[0], self.unit[1:])], {}


class Stains(Stage):
    """One task per section, as stain differs from one to the next."""

    name = "nissl_stain"
    task_bytes = _PATCH_BYTES * math.prod(_WINDOW)

    def __init__(self, draft: Draft, slide: Slide, overview: Layer, cells: str) -> None:
        self.slide, self.overview, self.dark = slide, overview, {"dark": True, "light": False}.get(cells)
        self.location = draft.folder / "record/nissl_stain"
        self.reads, self.writes, self.settings = [slide.volume, overview], [self.location], cells

    @property
    def tasks(self) -> int:
        return len(self.slide.sizes)

    def of(self, k: int) -> Stain:
        return Stain(*(self.location / f"{k}.json").read_json())

    def process(self, payload: int) -> Tally:
        slide, section = self.slide, self.slide.section(payload)

        def here(box: Box) -> Box:
            return Box((payload, *box.start[1:]), (payload + 1, *box.stop[1:]))

        def windows() -> Iterator[Image]:
            boxes = Tiling(section.coarsened(slide.patch).shape, _WINDOW)
            return (self.overview.read(here(box))[0] for box in boxes)

        noise = pixel_noise(slide.volume.read(here(box)) for box in sample_boxes(section.shape))
        stain = slide.finder.stain(windows, noise / math.sqrt(math.prod(slide.patch)), self.dark)
        (self.location / f"{payload}.json").write_json(stain)
        return {"dark": int(stain.dark), "light": int(not stain.dark)}

    def findings(self, tally: Tally) -> list[str]:
        if tally["dark"] and tally["light"]:
            return [f"cells are dark in {tally['dark']:,} sections and light in {tally['light']:,}"]
        return [f"cells are {'dark on light' if tally['dark'] else 'light on dark'}"]


class Cells(SectionBlocks):
    name = "nissl_cells"
    undefined = ("mean_intensity", "cluster_size")

    def __init__(self, draft: Draft, stains: Stains, find_glass: bool, region: Region | None) -> None:
        slide, self.stains, self.find_glass, self.region = stains.slide, stains, find_glass, region
        self.layer = draft.folder.layer("cells", slide.grid, Encoding("uint8", kind="label"))
        self.tissue, self.mean_intensity, self.cluster_size = (
            draft.folder.layer(name, slide.tiles, Encoding("float32")) for name in ("tissue", *self.undefined)
        )
        self.reads = [slide.volume, stains.overview, stains.location, *(region.reads if region else [])]
        self.writes = [self.layer, self.tissue, self.mean_intensity, self.cluster_size]
        self.settings = {"glass": find_glass, "rho_um": slide.rho_um, "region": region and region.settings}
        # The overview is counted twice over, for its halo.
        self.pixel_bytes = 3 * slide.volume.dtype.itemsize + 8 + 2 * _PATCH_BYTES / math.prod(slide.patch)
        halo_bytes = 8 * _PATCH_BYTES * math.prod(slide.finder.halo)
        self.cut(draft, slide, slide.tile, 32 * math.prod(slide.tile) + halo_bytes)

    def _tissue(self, box: Box, stain: Stain) -> tuple[Flags, Flags]:
        """Which pixels are tissue, and which of those may be part of a cell."""
        if not self.find_glass:
            return np.ones(box.shape[1:], np.bool_), np.ones(box.shape[1:], np.bool_)
        slide, patches = self.slide, box.coarsened(self.slide.patch)
        around = patches.grown((0, *slide.finder.halo))
        around = around.clipped(slide.section(box.start[0]).coarsened(slide.patch))
        keep, pixels = patches.relative_to(around), box.relative_to(patches.scaled(slide.patch))
        tissue, likely = (
            flags[keep.slices[1:]].repeat(slide.patch[2], 1).repeat(slide.patch[1], 0)[pixels.slices[1:]]
            for flags in slide.finder.classify(self.stains.overview.read(around)[0], stain)
        )
        return tissue, likely

    def compute(self, box: Box) -> tuple[list[NDArray[Any]], Tally]:
        grid, stain = self.slide.grid, self.stains.of(box.start[0])
        image, (tissue, likely) = self.slide.volume.read(box)[0], self._tissue(box, stain)
        tally = {"tissue pixels": int(np.count_nonzero(tissue))}
        finite = np.isfinite(image)
        tissue &= finite & self.region.on(grid, box)[0] if self.region else finite
        classes, tiles = tissue.astype(np.uint8), Tiling(box.shape, self.unit)
        maps = np.empty((3, len(tiles)), np.float32)
        for n, tile in enumerate(tiles):
            here = tile.slices[1:]
            cells = find_cells(image[here], tissue[here], stain.dark) & likely[here]
            classes[here] += cells
            known = image[here][finite[here]]
            mean = known.mean(dtype=np.float64) if known.size else np.nan
            share = np.count_nonzero(tissue[here]) / tile.size
            maps[:, n] = share, mean, cluster_pixels(cells) * math.prod(grid.voxel_um[1:])
        return [classes, *maps.reshape(3, *tiles.counts[1:])], tally

    def findings(self, tally: Tally) -> list[str]:
        share = tally["tissue pixels"] / sum(map(math.prod, self.slide.sizes))
        return [f"{share:.1%} of the pixels are tissue, clear of its edge"]

    def warnings(self, tally: Tally) -> list[str]:
        if tally["tissue pixels"]:
            return []
        return [
            "No tissue was found, as no cells stand out from the noise. Check input.voxel_size, "
            "or set orientation.tissue to all."
        ]
