"""Tiles pooled by region, and von Mises mixtures of tiles and regions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Stage
from fbdist.figures.saving import save_figure
from fbdist.files.tables import rounded, write_table
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.methods.nissl.godf import BIN_DEGREES, BINS, peaks_of
from fbdist.methods.nissl.mixtures import Mixtures, fit_mixtures
from fbdist.modalities.nissl.tiles import TileLayers
from fbdist.stages.draft import Draft
from fbdist.stages.regions.planner import plan_region
from fbdist.storage.layer import Layer

_WHITE, _SOURCES, _MOST_SHOWN = "white matter", ("tile peaks", "pixels"), 6


def _bands(grid: Grid) -> Tiling:
    """They follow from the grid alone, so sums over them are the same in every run."""
    return Tiling(grid.shape, (1, max(1, 2**12 // grid.shape[2]), grid.shape[2]))


def _components(mixtures: Mixtures, n: int) -> Iterator[list[Any]]:
    for number, figures in enumerate(np.array([values[n] for values in mixtures]).T.tolist(), 1):
        if np.isfinite(figures[0]):
            yield [number, *rounded(figures, 5)]


class TileMixtures(Stage):
    name, task_bytes = "nissl_mixtures", 2**26

    def __init__(self, draft: Draft, tiles: TileLayers) -> None:
        self.tiles, self.table = tiles, draft.folder / "tables/nissl_mixtures.csv"
        self.reads, self.writes = [tiles.godf], [self.table]

    def process(self, payload: int) -> None:
        write_table(self.table, ["section", "row", "column", "component", *Mixtures._fields], self._rows())

    def _rows(self) -> Iterator[list[Any]]:
        tiles = self.tiles
        for box in _bands(tiles.godf.grid):
            sound = tiles.coherence.read(box) > 0
            peaks = np.c_[tiles.peak_angle.read(box)[sound], tiles.second_peak_angle.read(box)[sound]]
            mixtures = fit_mixtures(tiles.godf.read(box)[:, sound].T, peaks)
            for n, place in enumerate((np.argwhere(sound) + box.start).tolist()):
                yield from (place + component for component in _components(mixtures, n))


class PoolRegions(Stage):
    """Each section by itself, as sections need not be in register. A tile is where its centre is."""

    name, task_bytes = "nissl_regions", 2**27

    def __init__(self, draft: Draft, white: Layer, tiles: TileLayers) -> None:
        self.white, self.tiles, self.grid = white, tiles, tiles.godf.grid
        self.regions = {
            name: plan_region(draft, spec, f"regions.{name}") for name, spec in draft.job.regions.items()
        }
        self.table, self.figure = (
            draft.folder / "tables/nissl_regions.csv",
            draft.folder / "figures/nissl_regions.png",
        )
        self.histograms = draft.folder / "tables/nissl_region_histograms.csv"
        self.reads = [white, tiles.godf, *(item for region in self.regions.values() for item in region.reads)]
        self.writes = [self.table, self.histograms, self.figure]
        self.settings = [(name, region.settings) for name, region in self.regions.items()]
        self.task_bytes += 16 * BINS * self.grid.shape[0] * (1 + len(self.regions))

    def _pooled(self, box: Box) -> NDArray[np.float64]:
        """(region, source, bin): tiles by their peak, and whole tiles' worth of pixels by their angle."""
        tiles, sound = self.tiles, self.tiles.coherence.read(box) > 0
        bins = np.rint(tiles.peak_angle.read(box)[sound] / BIN_DEGREES).astype(np.intp) % BINS
        pixels = (tiles.godf.read(box) * tiles.fibre_share.read(box))[:, sound]
        insides = [*(region.on(self.grid, box) for region in self.regions.values()), self.white.read(box) > 0]
        chosen = (inside[sound] for inside in insides)
        return np.array(
            [[np.bincount(bins[c], minlength=BINS), pixels[:, c].sum(1, np.float64)] for c in chosen]
        )

    def process(self, payload: int) -> None:
        from fbdist.figures.nissl import PolarPanel, regions_figure

        names = [*self.regions, _WHITE]
        pooled = np.zeros((len(names), self.grid.shape[0], len(_SOURCES), BINS))
        for box in _bands(self.grid):
            pooled[:, box.start[0]] += self._pooled(box)
        rows, histograms, shown = list[Any](), list[Any](), list[list[PolarPanel]]()
        counts = pooled[:, :, 0].sum(-1).astype(int)
        for n, k in np.argwhere(counts).tolist():
            pools = []
            for source, histogram in zip(_SOURCES, pooled[n, k], strict=True):
                place, peaks = [names[n], k, source, int(counts[n, k])], peaks_of(histogram) or [0.0]
                shares, mixtures = (
                    histogram / histogram.sum(),
                    fit_mixtures(histogram[None], np.array([peaks])),
                )
                rows += [
                    [*place, number, round(peaks[number - 1], 2), *rest]
                    for number, *rest in _components(mixtures, 0)
                ]
                histograms.append([*place, *rounded(shares.tolist(), 5)])
                pools.append(
                    PolarPanel(f"{names[n]}, section {k}\n{source} of {counts[n, k]:,} tiles", shares, peaks)
                )
            if k == counts[n].argmax() and len(shown) < _MOST_SHOWN:
                shown.append(pools)
        keys = ["region", "section", "pooled", "tiles"]
        write_table(self.table, [*keys, "component", "peak_deg", *Mixtures._fields], rows)
        write_table(self.histograms, [*keys, *(f"godf_{n * BIN_DEGREES}" for n in range(BINS))], histograms)
        save_figure(regions_figure(shown), self.figure)
