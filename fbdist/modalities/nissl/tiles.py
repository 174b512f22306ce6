"""The measures of each tile, the white-matter mask, and their table."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage, Stage
from fbdist.files.tables import rounded, write_table
from fbdist.geometry.box import Box
from fbdist.geometry.tiling import Tiling
from fbdist.methods.nissl.cells import white_matter
from fbdist.methods.nissl.godf import BIN_DEGREES, BINS, TileMeasures, measure_tiles
from fbdist.modalities.nissl.slide import SectionBlocks, Slide, padded
from fbdist.modalities.nissl.survey import Cells
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.directions import Directions
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.tally import Tally

_ANGLE, _NUMBER = Encoding("float32", kind="angle"), Encoding("float32")
_MEASURES = {
    "godf": Encoding("float32", channels=BINS),
    "peak_angle": _ANGLE,
    "second_peak_angle": _ANGLE,
    "peak_interval": _NUMBER,
    "coherence": _NUMBER,
    "paper_coherence": _NUMBER,
    "fibre_share": _NUMBER,
}
#: A tile with less tissue than this has too few cells to be classed, and is not white matter.
_LEAST_TISSUE = 0.5


class TileLayers(NamedTuple):
    godf: Layer
    peak_angle: Layer
    second_peak_angle: Layer
    peak_interval: Layer
    coherence: Layer
    paper_coherence: Layer
    fibre_share: Layer


class Tiles(SectionBlocks):
    name, version = "nissl_tiles", 2
    undefined = ("peak_angle", "second_peak_angle", "peak_interval")

    def __init__(self, draft: Draft, slide: Slide, directions: Directions) -> None:
        self.directions, self.reads = directions, directions.reads
        self.writes = [
            draft.folder.layer(name, slide.tiles, _MEASURES[name]) for name in TileMeasures._fields
        ]
        self.layers = TileLayers(**{layer.name: layer for layer in self.writes})
        self.layers.coherence.where()
        self.layers.paper_coherence.where()
        self.settings = {"rho_um": slide.rho_um, "directions": directions.settings}
        self.pixel_bytes = directions.task_bytes((1, 1024, 1024)) / 1024**2
        self.cut(draft, slide, slide.tile)

    def compute(self, box: Box) -> tuple[list[NDArray[Any]], Tally]:
        tiles = measure_tiles(self.directions.read(box)[:, 0], self.unit[1:], self.slide.rho_vox)
        peaks, seconds = (int(np.isfinite(a).sum()) for a in (tiles.peak_angle, tiles.second_peak_angle))
        return list(tiles), {"tiles with a peak": peaks, "tiles with two": seconds}

    def findings(self, tally: Tally) -> list[str]:
        return [f"{tally['tiles with a peak']:,} tiles have a peak, and {tally['tiles with two']:,} have two"]


class WhiteMatter(BlockStage):
    """A block is the tiles of one whole section, as the threshold and the holes are the section's."""

    name = "nissl_white_matter"

    def __init__(self, draft: Draft, cells: Cells, automatic: bool) -> None:
        slide = self.slide = cells.slide
        self.automatic = automatic
        self.tissue, self.cluster_size = cells.tissue, cells.cluster_size
        self.layer = draft.folder.layer("white_matter", slide.tiles, Encoding("uint8", kind="label"))
        self.reads, self.writes, self.settings = [self.tissue, self.cluster_size], [self.layer], automatic
        self.tiling = Tiling(slide.tiles.shape, (1, *slide.tiles.shape[1:]))
        self.task_bytes = 64 * math.prod(self.tiling.block)

    def process_block(self, box: Box) -> Tally:
        section, tile = self.slide.section(box.start[0]), self.slide.tile
        tiles = section.coarsened(tile)
        share = self.tissue.read(tiles)[0]
        white = tissue = share >= _LEAST_TISSUE
        split = True
        if self.automatic:
            # A sliver at the image's edge cuts its clusters short, so it takes its neighbour's size.
            _, down, across = (
                np.minimum(1, np.arange(n, 0, -side) / side)
                for n, side in zip(section.shape, tile, strict=True)
            )
            is_measured = share * np.outer(down, across) >= _LEAST_TISSUE
            sizes = np.where(is_measured, self.cluster_size.read(tiles)[0], np.nan)
            white, split = white_matter(sizes, tissue, max(self.slide.tiles.voxel_um[1:]))
        self.layer.write(box, padded(white, box.shape)[None].astype(np.uint8))
        return {"white": int(white.sum()), "tissue": int(tissue.sum()), "unsplit sections": int(not split)}

    def findings(self, tally: Tally) -> list[str]:
        lines = [f"{tally['white']:,} of {tally['tissue']:,} tiles of tissue are white matter"]
        if count := tally["unsplit sections"]:
            sections = len(self.tiling)
            where = "" if sections == 1 else f" in {count:,} of {sections:,} sections"
            lines.append(f"grey and white matter do not differ in cluster size{where}, so all tissue counts")
        return lines


class TileTable(Stage):
    """One row for each tile that has a peak."""

    name = "nissl_table"
    task_bytes = 2**26

    def __init__(self, draft: Draft, cells: Cells, white: Layer, tiles: TileLayers) -> None:
        self.slide, self.target = cells.slide, draft.folder / "tables/nissl_tiles.csv"
        self.maps, self.godf = [white, cells.tissue, cells.mean_intensity, cells.cluster_size], tiles.godf
        self.maps += [tiles.coherence, tiles.peak_angle, tiles.second_peak_angle, tiles.peak_interval]
        self.maps += [tiles.paper_coherence, tiles.fibre_share]
        self.reads, self.writes, self.settings = (
            [*self.maps, self.godf],
            [self.target],
            list(self.slide.names),
        )

    def process(self, payload: int) -> None:
        place = ["section", "file", "row", "column", "x_um", "y_um"]
        maps = [layer.name + "_um2" * (layer.name == "cluster_size") for layer in self.maps]
        bins = [f"godf_{n * BIN_DEGREES}" for n in range(BINS)]
        write_table(self.target, [*place, *maps, "peak_low", "peak_high", *bins], self._rows())

    def _rows(self) -> Iterator[list[Any]]:
        grid = self.slide.tiles
        for box in Tiling(grid.shape, (1, max(1, 2**15 // grid.shape[2]), grid.shape[2])):
            maps = {layer.name: layer.read(box)[0] for layer in self.maps}
            peak, half = maps["peak_angle"], maps["peak_interval"] / 2
            values = np.stack(
                [*maps.values(), (peak - half) % 180, (peak + half) % 180, *self.godf.read(box)[:, 0]], -1
            )
            (k, top, _), (_, y, x) = box.start, grid.centres_um(box)
            for j, i in np.argwhere(np.isfinite(peak)).tolist():
                numbers = rounded(values[j, i].tolist(), 5)
                place = [k, self.slide.names[k], top + j, i, round(float(x[i]), 3), round(float(y[j]), 3)]
                yield [*place, int(values[j, i, 0]), *numbers[1:]]
