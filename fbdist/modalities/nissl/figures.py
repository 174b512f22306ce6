"""The pictures of each section."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Stage
from fbdist.figures.saving import save_figure
from fbdist.files.location import Location
from fbdist.geometry.box import Box, ceil_div, three
from fbdist.geometry.tiling import Tiling
from fbdist.methods.binning import cell_means
from fbdist.modalities.nissl.survey import Cells
from fbdist.modalities.nissl.tiles import TileLayers
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.directions import Directions
from fbdist.storage.layer import Layer

#: Of a longer series this many sections, evenly spread, are in `figures/` and so in the report.
_MOST_SHOWN = 4
_MOST_PIXELS, _CLOSE_PIXELS = 1400, 640


class Figures(Stage):
    """One task per section."""

    name = "nissl_figures"

    def __init__(
        self, draft: Draft, cells: Cells, white: Layer, tiles: TileLayers, directions: Directions
    ) -> None:
        slide = self.slide = cells.slide
        self.directions = directions
        self.folder, self.overview, self.godf = draft.folder.location, cells.stains.overview, tiles.godf
        self.maps = white, tiles.peak_angle, tiles.second_peak_angle, tiles.coherence
        self.shown = np.linspace(0, self.tasks - 1, _MOST_SHOWN).round().astype(int).tolist()
        self.reads, self.settings = [self.overview, *self.maps, self.godf], list(slide.names)
        self.reads = [*self.reads, slide.volume, *directions.reads]
        self.writes = [target for k in sorted(set(self.shown)) for target in self._targets(k)]
        self.writes += [self.folder / "sections"] * (self.tasks > _MOST_SHOWN)
        self.task_bytes = 240 * 2**20 + 32 * math.prod(slide.tiles.shape[1:])

    @property
    def tasks(self) -> int:
        return len(self.slide.sizes)

    def _targets(self, k: int) -> list[Location]:
        number = f"_{k:0{len(str(self.tasks - 1))}}" if self.tasks > 1 else ""
        folder = self.folder / ("figures" if k in self.shown else "sections")
        return [folder / f"nissl_{kind}{number}.png" for kind in ("orientation", "godfs", "sticks")]

    def _grey(self, k: int) -> tuple[NDArray[np.float32], int]:
        """The overview of a section, reduced to fit a figure, and by what factor."""
        shape = self.slide.section(k).coarsened(self.slide.patch).shape
        factor = ceil_div(max(shape), _MOST_PIXELS)
        bands = Tiling(shape, (1, factor * max(1, 2**21 // (factor * shape[2])), shape[2]))
        boxes = (Box((k, *band.start[1:]), (k + 1, *band.stop[1:])) for band in bands)
        read = self.overview.read
        return np.concatenate([cell_means(read(box)[0], (factor, factor)) for box in boxes]), factor

    def process(self, payload: int) -> None:
        from fbdist.figures import nissl as drawing

        slide, section = self.slide, self.slide.section(payload)
        white, peak, second, coherence = (layer.read(section.coarsened(slide.tile))[0] for layer in self.maps)
        tiles = drawing.TileMaps(np.where(white, peak, np.nan), second, coherence, slide.tiles.voxel_um[1:])
        marked, (grey, factor) = drawing.examples(tiles), self._grey(payload)

        def godf(j: int, i: int) -> NDArray[Any]:
            return self.godf.read(Box((payload, j, i), (payload + 1, j + 1, i + 1))).ravel()

        def close_up(j: int, i: int) -> tuple[NDArray[Any], NDArray[Any]]:
            box = slide.inside(Box((payload, j, i), (payload + 1, j + 1, i + 1)).scaled(slide.tile))
            box = box.grown(three(-max(0, n - _CLOSE_PIXELS) // 2 for n in box.shape))
            return slide.volume.read(box)[0], self.directions.read(box)[:2, 0]

        _, dy, dx = slide.patches.voxel_um
        size_um = slide.grid.cropped(section).extent_um[1:]
        title = slide.names[payload] or f"Section {payload}" * (self.tasks > 1)
        figures = (
            drawing.orientation_figure(grey, (dy * factor, dx * factor), size_um, tiles, marked, title),
            drawing.godf_figure(tiles, {place: godf(*place) for place in marked}),
            drawing.sticks_figure(
                [close_up(*place) for place in marked], slide.grid.voxel_um[1:], slide.rho_um
            ),
        )
        for figure, target in zip(figures, self._targets(payload), strict=True):
            save_figure(figure, target)
