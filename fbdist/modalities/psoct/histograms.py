"""The distribution of both angles in each cell and in the whole stack."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage
from fbdist.figures.psoct import EDGES, draw_angle_histograms
from fbdist.files.tables import write_table
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.tiling import Tiling
from fbdist.methods.psoct.histograms import (
    BINS,
    cell_histograms,
    peak_and_width,
    rise_histograms,
)
from fbdist.modalities.psoct.regions import RegionAngles
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.orientation.method import Method
from fbdist.storage.layer import Encoding, Layer, write_together
from fbdist.storage.tally import Tally

_ENCODINGS = {
    "{}_peak": Encoding("float32", kind="angle"),
    "{}_fwhm": Encoding("float32"),
    "psoct/{}_histogram": Encoding("uint32", channels=BINS),
}
_SUM_UNIT = 10**6
#: The paper's cell, for a job without FODs.
_CELL_UM = 500


class AngleHistograms(BlockStage):
    """Its blocks are counted in cells."""

    name = "psoct_histograms"

    def __init__(self, draft: Draft, directions: Directions, cell: Shape) -> None:
        self.cell, self.mask = cell, directions.layers["mask"]
        self.angles: dict[str, Layer] = {
            name: directions.layers[name] for name in ("in_plane", "through_plane") if name in directions.maps
        }
        grid = directions.grid.coarsened(cell)
        self.layers = {
            angle: [draft.folder.layer(name.format(angle), grid, how) for name, how in _ENCODINGS.items()]
            for angle in self.angles
        }
        for peak, width, _ in self.layers.values():
            peak.where(width.where())
        self.counts, self.peaks = (
            draft.folder / f"tables/angle_{name}.csv" for name in ("histograms", "peaks")
        )
        self.figure = draft.folder / "figures/angle_histograms.png"
        self.reads, self.settings = [self.mask, *self.angles.values()], {"cell": cell}
        self.writes = [
            *(x for layers in self.layers.values() for x in layers),
            self.counts,
            self.peaks,
            self.figure,
        ]
        block = draft.tiling(directions.grid.shape, self._task_bytes, cell, flat=True).block
        self.tiling = Tiling(grid.shape, Box.of(block).coarsened(cell).shape)
        self.task_bytes, self.voxels = self._task_bytes(block), directions.grid.box.size

    def _task_bytes(self, block: Shape) -> int:
        return 12 * Box.of(block).size + 120 * BINS * Box.of(block).coarsened(self.cell).size

    def process_block(self, box: Box) -> Tally:
        voxels = box.scaled(self.cell).clipped(self.mask.grid.box)
        mask, in_plane = self.mask.read(voxels), self.angles["in_plane"].read(voxels)
        found = {"in_plane": cell_histograms(in_plane, mask, self.cell)}
        tally: Tally = {"in_plane": found["in_plane"].sum((0, 1, 2))}
        if "through_plane" in self.angles:
            rise, facing = self.angles["through_plane"].read(voxels), peak_and_width(found["in_plane"])[0]
            found["through_plane"] = rise_histograms(rise, in_plane, mask, self.cell, facing)
            tally["through_plane"] = cell_histograms(rise, mask, voxels.shape)[0, 0, 0]
        for angle, histograms in found.items():
            peak, width = (values.astype(np.float32) for values in peak_and_width(histograms))
            counts = np.moveaxis(histograms[..., 0], -1, 0).astype(np.uint32)
            write_together(box, list(zip(self.layers[angle], (peak, width, counts), strict=True)))
            tally[f"{angle} cells"] = _cell_sums(peak[width > 0], width[width > 0])
        return tally

    def finish(self, tally: Tally) -> None:
        super().finish(tally)
        columns = [EDGES[:-1], EDGES[1:], *(tally[angle][:, 0] for angle in self.angles)]
        header = ["from_deg", "to_deg", *(f"{angle}_voxels" for angle in self.angles)]
        write_table(self.counts, header, np.transpose(columns).tolist())
        header = ["angle", "peak_deg", "fwhm_deg", "cells", "mean_cell_peak_deg", "mean_cell_fwhm_deg"]
        write_table(self.peaks, header, [[angle, *_figures(tally, angle)] for angle in self.angles])
        draw_angle_histograms(self.figure, {angle: tally[angle] for angle in self.angles})

    def findings(self, tally: Tally) -> list[str]:
        figures = {angle.replace("_", "-"): _figures(tally, angle) for angle in self.angles}
        return [
            f"the {name} angle peaks at {f[0]:.1f}°, FWHM {f[1]:.1f}°" for name, f in figures.items() if f[2]
        ]


def plan_histograms(draft: Draft, method: Method, directions: Directions) -> None:
    """On the cells of the FODs, if the maps are stored."""
    if directions.layers:
        side_um = draft.job.fod.cell.um(draft.grid) if draft.job.fod else _CELL_UM
        cell = draft.cell_of(side_um, directions.grid)
        draft.add(AngleHistograms(draft, directions, cell))
        if draft.job.regions:
            draft.add(RegionAngles(draft, directions, cell))


def _cell_sums(peak: NDArray[Any], width: NDArray[Any]) -> NDArray[np.int64]:
    twice = np.radians(2 * peak.astype(np.float64))
    terms = np.array([np.ones_like(twice), np.cos(twice), np.sin(twice), width])
    return np.rint(terms * _SUM_UNIT).astype(np.int64).sum(1)


def _figures(tally: Tally, angle: str) -> list[float]:
    cells, cosine, sine, widths = tally[f"{angle} cells"] / _SUM_UNIT
    means = np.degrees(np.arctan2(sine, cosine)) / 2, widths / max(cells, 1)
    return [*np.round(peak_and_width(tally[angle]), 2).tolist(), int(cells), *np.round(means, 2).tolist()]
