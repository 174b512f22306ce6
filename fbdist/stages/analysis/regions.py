"""The distribution of directions and of FA in each region, from exact sums over blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fbdist.engine.stage import BlockStage
from fbdist.errors import InputError
from fbdist.figures import analysis as figures
from fbdist.files.tables import rounded, write_table
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.extents import hull
from fbdist.methods import harmonics
from fbdist.methods.bingham import fit_scatter
from fbdist.methods.field import FRACTION_UNIT
from fbdist.methods.peaks import find_peaks
from fbdist.methods.spherical_histogram import Bins
from fbdist.methods.statistics import SUMMARY, Sample
from fbdist.stages.analysis.samples import FA_NOTE, WHOLE, fa_samples
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.regions.extent import extent_of
from fbdist.stages.regions.shapes import BoxRegion
from fbdist.stages.sources import Region
from fbdist.storage.tally import Tally, merge, narrow, to_json, under

#: A whole brain's sum of squares overflows int64, so its high and low digits are tallied apart.
_CARRY = 2**31
_LMAX = 8
_FIT = ("axis_x", "axis_y", "axis_z", "kappa", "beta", "odi", "da", "multiple_pathways")


class RegionStatistics(BlockStage):
    name = "region_statistics"

    def __init__(
        self, draft: Draft, directions: Directions, named: dict[str, Region], bins: Bins, flat: bool
    ) -> None:
        self.directions, self.bins, self.flat = directions, bins, flat
        self.regions: dict[str, Region | None] = {WHOLE: None, **named}
        self.has_fa, self.note = "fa" in directions.maps, draft.folder.note(FA_NOTE)
        self.fractions = [name for name in ("fa", "confidence") if self.has_fa and name in directions.maps]
        files = [
            "tables/regions.csv",
            "tables/orientation_histograms.csv",
            "figures/orientation_histograms.png",
        ]
        files += ["tables/fa_densities.csv", "figures/fa_densities.png"] * self.has_fa
        self.files = [draft.folder / name for name in files]
        self.reads = [*directions.reads, *(item for region in named.values() for item in region.reads)]
        self.writes = [self.note, *self.files]
        self.settings = [directions.settings, vars(bins), flat, [(n, r.settings) for n, r in named.items()]]
        self.tiling = draft.tiling(directions.grid.shape, self._task_bytes, flat=directions.flat)
        self.task_bytes = self._task_bytes(self.tiling.block)
        grid = directions.grid
        self.fibre_box = draft.extent_on(grid) or grid.box
        self.boxes = [grid.box, *(extent_of(region, grid) for region in named.values())]
        shaped = (
            b for b, r in zip(self.boxes[1:], named.values(), strict=True) if not isinstance(r, BoxRegion)
        )
        self.extent = hull([self.fibre_box, *shaped])

    def count_outside(self, box: Box) -> Tally:
        return {f"{n} voxels": box.clipped(extent).size for n, extent in enumerate(self.boxes)}

    def _task_bytes(self, block: Shape) -> int:
        counts = len(self.fractions) * FRACTION_UNIT + self.bins.directions[..., 0].size
        return self.directions.task_bytes(block) + 16 * Box.of(block).size + 12 * counts * len(self.regions)

    def process_block(self, box: Box) -> Tally:
        inner = box.clipped(self.extent or box)
        tally = self._count(inner) if inner.size else {}
        merge(tally, self.count_around(box, inner))
        return tally

    def _count(self, box: Box) -> Tally:
        tally, has_fibre = dict[str, Any](), box.clipped(self.fibre_box).size
        field = self.directions.field(box, [*self.fractions, "fibres"])[0] if has_fibre else None
        fibre = None if field is None else field.has_fibre()
        for n, region in enumerate(self.regions.values()):
            inside = None if region is None else region.on(self.directions.grid, box)
            tally[f"{n} voxels"] = box.size if inside is None else int(np.count_nonzero(inside))
            if field is None or fibre is None or not tally[f"{n} voxels"]:
                continue
            inside = fibre if inside is None else inside & fibre
            tally[f"{n} histogram"], scatter = self.bins.count(field.directions, inside)
            for further in field.fibres[1:]:
                histogram, squares = self.bins.count(further, inside & further.any(0))
                tally[f"{n} further"] = tally.get(f"{n} further", 0) + int(histogram.sum())
                tally[f"{n} histogram"], scatter = tally[f"{n} histogram"] + histogram, scatter + squares
            tally[f"{n} scatter"] = np.array(np.divmod(scatter, _CARRY))
            for name in self.fractions:
                planes = (
                    np.bincount(values[used], minlength=FRACTION_UNIT + 1)
                    for values, used in zip(field.maps[name], inside, strict=True)
                )
                tally[f"{n} {name}"] = narrow(np.asarray(sum(planes)))
        return tally

    def _by_region(self, tally: Tally) -> dict[str, Tally]:
        nothing = {
            "histogram": np.zeros(self.bins.directions.shape[:2], np.int64),
            "fa": np.zeros(0, np.int64),
            "confidence": np.zeros(0, np.int64),
        }
        return {name: nothing | under(tally, f"{n} ") for n, name in enumerate(self.regions)}

    def finish(self, tally: Tally) -> None:
        sums = self._by_region(tally)
        for name, found in sums.items():
            if not found["voxels"]:
                raise InputError(
                    f"regions.{name}: is empty, as it holds no voxel's centre. Correct or remove it."
                )
        counts = {name: found["fa"] for name, found in sums.items()}
        self.note.write(to_json(counts) if self.has_fa else {})
        fa, (table, histograms, picture, *fa_files) = fa_samples(counts), self.files
        header = ["region", "voxels", "fibre_voxels", "fibre_density", *_FIT]
        header += [f"{fraction}_{name}" for fraction in self.fractions for name in SUMMARY]
        write_table(table, header, (self._row(name, sums[name], fa[name])[: len(header)] for name in sums))
        densities = {name: self.bins.density(found["histogram"]) for name, found in sums.items()}
        header = ["region", "elevation_deg", "azimuth_deg", "density_per_sr"]
        write_table(
            histograms, header, _long_rows({n: (*self.bins.centres_deg, d) for n, d in densities.items()})
        )
        figures.draw_histograms(picture, self.bins, densities)
        if fa_files:
            curves = {name: sample.density(0, 1) for name, sample in fa.items()}
            write_table(fa_files[0], ["region", "fa", "density"], _long_rows(curves))
            figures.draw_densities(fa_files[1], {"FA": curves})

    def _row(self, name: str, sums: Tally, fa: Sample) -> list[Any]:
        fibre = int(sums["histogram"].sum()) - sums.get("further", 0)
        fit = self._fit(sums) if fibre else [None] * len(_FIT)
        is_whole = sums["confidence"].sum() == sums["fa"].sum()  # not if an older version did some blocks
        confidence = fa_samples({name: sums["confidence"] if is_whole else []})[name]
        numbers = [fibre / sums["voxels"], *fit, *fa.summary(), *confidence.summary()]
        return [name, sums["voxels"], fibre, *rounded(numbers)]

    def _fit(self, sums: Tally) -> list[Any]:
        fit = fit_scatter(sums["scatter"][0] * float(_CARRY) + sums["scatter"][1])
        fod = np.tensordot(
            sums["histogram"] / sums["histogram"].sum(), harmonics.basis(self.bins.directions, _LMAX)
        )
        several = int(find_peaks(fod[:, None], self.flat).amplitudes[1, 0] > 0)
        axis = fit.axis * np.sign(fit.axis[np.abs(fit.axis).argmax()])
        if self.flat:
            return [*axis, fit.wide, None, fit.in_plane_odi, None, several]
        return [*axis, fit.narrow, fit.narrow - fit.wide, fit.odi, fit.da, several]

    def warnings(self, tally: Tally) -> list[str]:
        empty = [name for name, sums in self._by_region(tally).items() if not sums["histogram"].any()]
        return [
            f"regions.{name} holds no fibre. Check it against the mask." for name in empty if name != WHOLE
        ]


def _long_rows(columns: dict[str, tuple[Any, ...]]) -> Iterator[list[Any]]:
    for name, arrays in columns.items():
        yield from ([name, *rounded(row)] for row in np.stack(arrays, -1).reshape(-1, len(arrays)).tolist())
