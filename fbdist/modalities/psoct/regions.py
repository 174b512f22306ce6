"""Birefringence, and the peak and width of both angles, in each region (Liu et al. 2024)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import BlockStage
from fbdist.files.tables import rounded, write_table
from fbdist.geometry.box import Box, Shape
from fbdist.methods.psoct import histograms
from fbdist.methods.psoct.fit import ANGLE_UNIT
from fbdist.methods.psoct.histograms import BIN_DEGREES, BINS, peak_and_width
from fbdist.stages.analysis.samples import WHOLE
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.regions.planner import plan_region
from fbdist.storage.tally import Tally, under

#: Of float32, as `frexp` gives them, from the least.
_EXPONENTS = np.arange(-148, 129)
_SUM_UNIT = 10**6
#: The middle of each bin of the in-plane angle.
_HEADINGS = (np.arange(BINS) + 0.5) * BIN_DEGREES - 90
_FIGURES = ("peak_deg", "fwhm_deg", "mean_cell_peak_deg", "mean_cell_fwhm_deg")


class RegionAngles(BlockStage):
    """A through-plane angle changes sign with the way one faces, and the region's own way is known only at
    the end. So its sums are kept apart by in-plane angle.
    """

    name = "psoct_regions"

    def __init__(self, draft: Draft, directions: Directions, cell: Shape) -> None:
        self.cell, self.grid, self.table = cell, directions.grid, draft.folder / "tables/psoct_regions.csv"
        self.angles = [name for name in ("in_plane", "through_plane") if name in directions.maps]
        self.layers = [directions.layers[name] for name in ("mask", "birefringence", *self.angles)]
        self.regions = {
            name: plan_region(draft, spec, f"regions.{name}") for name, spec in draft.job.regions.items()
        }
        self.reads = [*self.layers, *(item for region in self.regions.values() for item in region.reads)]
        self.writes, self.settings = [self.table], [cell, [(n, r.settings) for n, r in self.regions.items()]]
        self.tiling = draft.tiling(self.grid.shape, self._task_bytes, cell, flat=True)
        self.task_bytes = self._task_bytes(self.tiling.block)

    def _task_bytes(self, block: Shape) -> int:
        return 64 * Box.of(block).size + 120 * BINS * Box.of(block).coarsened(self.cell).size

    def process_block(self, box: Box) -> Tally:
        (mask, *maps), tally = (layer.read(box) for layer in self.layers), dict[str, Any]()
        for n, region in enumerate([None, *self.regions.values()]):
            inside = (mask > 0) & (region.on(self.grid, box) if region else True)
            if inside.any():
                tally |= {f"{n} {key}": sums for key, sums in self._sums(inside, *maps).items()}
        return tally

    def _sums(
        self, inside: NDArray[np.bool_], strength: NDArray[Any], turn: NDArray[Any], *rises: NDArray[Any]
    ) -> Tally:
        mask, values = inside.view(np.uint8), strength[inside]
        cells = histograms.cell_histograms(turn, mask, self.cell)
        facing, width = peak_and_width(cells)
        # A cell that the region only clips would give a narrow, chance peak.
        counted = 2 * cells[..., 0].sum(-1) >= np.prod(np.minimum(self.cell, self.grid.shape))
        sums = {
            "sum": _exact_sums(values),
            "squares": _exact_sums(values * values),
            "in_plane": cells.sum((0, 1, 2)),
        }
        sums["in_plane cells"] = _cell_sums(facing, facing, width, counted)
        for rise in rises:
            cosines = np.cos(np.radians(np.arange(90 * ANGLE_UNIT + 1) / ANGLE_UNIT)).astype(np.float32)
            sums["apparent"] = _exact_sums(values * cosines[np.abs(rise[inside])] ** 2)
            sums["through_plane"] = histograms.joint_histograms(turn[inside], rise[inside])
            found = peak_and_width(histograms.rise_histograms(rise, turn, mask, self.cell, facing))
            sums["through_plane cells"] = _cell_sums(facing, *found, counted)
        return sums

    def finish(self, tally: Tally) -> None:
        header = ["region", "fibre_voxels", "cells", "birefringence_mean", "birefringence_sd"]
        header += ["apparent_birefringence_mean"] * (len(self.angles) - 1)
        header += [f"{angle}_{figure}" for angle in self.angles for figure in _FIGURES]
        rows = (
            [name, *rounded(self._row(under(tally, f"{n} ")), 5)]
            for n, name in enumerate([WHOLE, *self.regions])
        )
        write_table(self.table, header, ((row + [None] * len(header))[: len(header)] for row in rows))

    def _row(self, sums: Tally) -> list[float]:
        if not sums:
            return [0, 0]
        voxels = int(sums["in_plane"][:, 0].sum())
        mean, square, *apparent = (
            _total(sums[key]) / voxels for key in ("sum", "squares", "apparent") if key in sums
        )
        facing, width = map(float, peak_and_width(sums["in_plane"]))
        cells = sums["in_plane cells"].sum(0)
        row = [voxels, int(cells[0] // _SUM_UNIT), mean, np.sqrt(max(0, square - mean**2)), *apparent]
        row += [facing, width, *_cell_means(cells)]
        if "through_plane" in sums:
            behind = np.abs(_HEADINGS - facing) > 90
            pooled = sums["through_plane"][np.arange(BINS), behind.astype(int)].sum(0)
            cells = (sums["through_plane cells"] * np.where(behind[:, None], [1, 1, -1, 1], 1)).sum(0)
            row += [*map(float, peak_and_width(pooled)), *_cell_means(cells)]
        return row


def _exact_sums(values: NDArray[np.float32]) -> NDArray[np.int64]:
    """The mantissas, summed by exponent: whole numbers, whatever the unit of birefringence."""
    mantissa, exponent = np.frexp(values)
    return np.bincount(exponent - _EXPONENTS[0], mantissa * 2**24, len(_EXPONENTS)).astype(np.int64)


def _total(sums: NDArray[np.int64]) -> float:
    return float(np.ldexp(sums.astype(np.float64), _EXPONENTS - 24).sum())


def _cell_sums(
    facing: NDArray[Any], peak: NDArray[Any], width: NDArray[Any], counted: NDArray[np.bool_]
) -> NDArray[np.int64]:
    """(bin of `facing`, 4): the count, the doubled peak's cosine and sine, and the width."""
    twice, sums = np.radians(2 * peak[counted]), np.zeros((BINS, 4), np.int64)
    terms = np.rint(np.c_[np.ones_like(twice), np.cos(twice), np.sin(twice), width[counted]] * _SUM_UNIT)
    np.add.at(
        sums, ((facing[counted] + 90) // BIN_DEGREES).astype(int).clip(0, BINS - 1), terms.astype(np.int64)
    )
    return sums


def _cell_means(sums: NDArray[np.int64]) -> list[float]:
    cells, cosine, sine, widths = sums.tolist()
    return [np.degrees(np.arctan2(sine, cosine)) / 2, widths / cells] if cells else [np.nan, np.nan]
