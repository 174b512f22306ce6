"""Making tiles equally bright: the flat field that they share, and the gain of each."""

import io
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.engine.stage import ResultStage
from fbdist.errors import InputError
from fbdist.files.handles import handle
from fbdist.files.location import Location
from fbdist.files.tables import rounded, write_table
from fbdist.formats.readers import open_scan
from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box, ceil_div
from fbdist.methods.binning import binned_plane
from fbdist.methods.planar.raster import Raster, centres
from fbdist.methods.stitching import shading
from fbdist.methods.stitching.correlation import CELLS, cell_edges
from fbdist.methods.stitching.shading import Overlaps
from fbdist.methods.stitching.solve import solve_intensities, without_drift
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.align import Align, by_axis

#: The flat field is estimated from so many tiles, slices of each and overlaps, and so many cells of a tile.
_TILES, _SLICES, _OVERLAPS, _SIDE = 96, 3, 1000, 96
#: A flat field from a file is kept at up to this many cells a side.
_FILE_SIDE = 1024
#: Darker than this share of its brightest, a flat field shows no specimen.
_LEAST_FLAT = 0.05


class Evened(NamedTuple):
    is_shaded: bool
    #: The least of the flat field, whose most is one.
    darkest: float
    has_background: bool
    gains: list[float]


class EvenTiles(ResultStage[Evened]):
    """A voxel becomes (voxel − dark field) / flat field × gain + offset."""

    result = Evened

    def __init__(self, draft: Draft, aligned: Align) -> None:
        stitching, self.given = draft.job.input.stitching, aligned.given
        self.name, self.placed, self.overlaps = (
            f"brightness{self.given.suffix}",
            aligned.note,
            aligned.overlaps,
        )
        self.matches = (
            not self.given.by_section if stitching.match_intensity is None else stitching.match_intensity
        )
        self.estimates, self.size = stitching.flat_field == "auto", self.given.tiles[0].grid.shape[1:]
        if stitching.flat_field and np.ptp(self.given.shapes[:, 1:], axis=0).any():
            message = "needs tiles of equal rows and columns, and these differ."
            if not self.estimates:
                raise draft.error("input.stitching.flat_field", f"{message} Remove it.")
            draft.warnings.append(f"input.stitching.flat_field {message} None is applied.")
            self.estimates = False
        paths = {key: getattr(stitching, key) for key in ("flat_field", "dark_field")}
        self.files = [self._open(draft, key, at) for key, at in paths.items() if isinstance(at, Location)]
        self.may_refuse = bool(self.files)
        self.location = draft.folder / f"work/brightness{self.given.suffix}.npz"
        self.table = draft.folder / f"tables/tiles{self.given.suffix}.csv"
        self.reads = [self.placed, self.overlaps, *self.files]
        self.writes, self.settings = [self.location, self.table], [self.matches, self.estimates]
        reading = self.given.tiles[0].task_bytes((1, 1024, 1024)) + 2**25 if stitching.flat_field else 0
        decoding = sum(8 * Box.of(scan.grain).size for scan in self.files)
        self.task_bytes = reading + decoding + 64_000 * min(len(aligned.patches), _OVERLAPS)
        self.task_bytes += 4000 * len(aligned.patches)

    def _open(self, draft: Draft, key: str, location: Location) -> Scan:
        scan = open_scan(location)
        if scan.shape != (1, *self.size):
            found = f"{location} has shape {scan.shape}, and a tile's slice {self.size}"
            raise draft.error(f"input.stitching.{key}", f"{found}. Give one image of that size.")
        return scan

    @handle
    def found(self) -> dict[str, NDArray[Any]]:
        return _arrays(self.location)

    def corrected(self, box: Box, voxels: NDArray[Any]) -> NDArray[Any]:
        """Of a box of a tile, before its gain and offset."""
        if not self.found["fields"].size:
            return voxels
        places = centres(box.start[1:], box.shape[1:])
        flat, dark = Raster(self.found["fields"], int(self.found["step"])).at(places, extend=True)
        return (voxels - dark) / np.maximum(flat, np.float32(_LEAST_FLAT))

    def process(self, payload: int) -> Evened:
        measured, count = _arrays(self.overlaps), len(self.given.tiles)
        overlaps, kept = self._overlaps(measured), measured["kept"]
        some = overlaps.only(np.s_[:: ceil_div(len(kept), _OVERLAPS) or 1])
        is_shaded, fields, has_background = shading.is_shaded(some), None, False
        if self.files:
            fields = self._from_files()
        elif self.estimates and is_shaded:
            fields, has_background = self._estimated(some)
        if fields:
            flat, dark = self._at(fields, overlaps)
            overlaps = overlaps._replace(values=(overlaps.values - dark) / np.maximum(flat, _LEAST_FLAT))
        gains, offsets = np.ones(count), np.zeros(count)
        if self.matches and (fields or is_shaded or self.given.by_section):
            gains = self._gains(overlaps, some if is_shaded and not fields else None)
        elif self.matches:
            moments = measured["moments"].reshape(-1, 4)
            gains, offsets = solve_intensities(count, overlaps.pairs[kept], moments[kept])
        buffer, stored = io.BytesIO(), fields or Raster(np.empty(0, np.float32))
        np.savez(buffer, gains=gains, offsets=offsets, fields=stored.values, step=stored.step)
        self.location.write_bytes(buffer.getvalue())
        self._tabulate(gains, offsets)
        darkest = float(fields.values[0].min()) if fields else 1.0
        return Evened(is_shaded, darkest, has_background, [float(gains.min()), float(gains.max())])

    def _overlaps(self, measured: dict[str, NDArray[Any]]) -> Overlaps:
        pairs, shared = measured["pairs"], measured["shared"].reshape(-1, 2, 2)
        edges = shared[:, 0, :, None] + cell_edges(shared[:, 1] - shared[:, 0])
        y, x = np.moveaxis(edges[..., 1:] + edges[..., :-1], 1, 0) / 2
        in_a = np.stack([y.repeat(CELLS, 1), np.tile(x, CELLS)], 1)
        in_b = in_a - np.rint(measured["shift"].reshape(-1, 3)[:, 1:, None])
        places = np.stack([in_a, in_b], 1) * 2 / self.given.shapes[pairs][..., 1:, None] - 1
        values = measured["cells"].reshape(-1, 2, CELLS**2)
        # A false match compared two different places.
        values[(measured["correlation"] > 0) & ~measured["kept"]] = np.nan
        return Overlaps(pairs, values, places[:, :, 0], places[:, :, 1])

    def _at(self, fields: Raster, overlaps: Overlaps) -> NDArray[np.float64]:
        y, x = (
            (at.reshape(-1, CELLS**2) + 1) * n / 2 - 0.5
            for at, n in zip(overlaps[2:], self.size, strict=True)
        )
        return (
            fields.at((y, x), extend=True).reshape(len(fields.values), *overlaps.y.shape).astype(np.float64)
        )

    def _gains(self, overlaps: Overlaps, still_shaded: Overlaps | None) -> NDArray[np.float64]:
        """Shading makes every tile's right edge differ from the next one's left, and that is no gain."""
        ratios = overlaps.log_ratios()
        if still_shaded:
            terms = shading.fit_flat_field(still_shaded, np.empty((0, 1, 1)))
            for ratio, y, x in zip(ratios, overlaps.y, overlaps.x, strict=True):
                ratio += np.diff(np.log(shading.flat_of(terms, y, x)), axis=0)[0]
        known = np.isfinite(ratios).sum(1) >= CELLS
        logs = without_drift(len(self.given.tiles), overlaps.pairs[known], np.nanmedian(ratios[known], 1))
        mosaics = self.given.mosaics
        return np.exp(logs - np.asarray(ndimage.median(logs, mosaics, np.arange(mosaics.max() + 1)))[mosaics])

    def _from_files(self) -> Raster:
        step = ceil_div(max(self.size), _FILE_SIDE)
        flat, *dark = (binned_plane(scan.read, scan.shape, 0, step) for scan in self.files)
        dark_field = dark[0] if dark else np.zeros_like(flat)
        flat = flat - dark_field
        if not (np.isfinite(flat).all() and np.median(flat) > 0):
            found = "is not brighter than the dark field, or holds NaN"
            raise InputError(f"{self.files[0].location}: {found}. Give an image of an even specimen.")
        return Raster(np.array([flat / np.percentile(flat, 99), dark_field], np.float32), step)

    def _estimated(self, overlaps: Overlaps) -> tuple[Raster, bool]:
        step, thumbnails = ceil_div(max(self.size), _SIDE), []
        # Tiles at one place of several sections show the same anatomy, and count once.
        distinct = np.unique(
            self.given.nominal[:, self.given.by_section :].round(), axis=0, return_index=True
        )[1]
        for n in distinct[np.unique(np.linspace(0, len(distinct) - 1, _TILES).round().astype(int))]:
            tile = self.given.tiles[n]
            slices = {tile.grid.shape[0] * (2 * k + 1) // (2 * _SLICES) for k in range(_SLICES)}
            planes = [binned_plane(tile.read, tile.grid.shape, k, step) for k in sorted(slices)]
            thumbnails.append(np.mean(planes, 0, np.float64))
        images = np.array(thumbnails)
        background = None if self.given.by_section else shading.background_of(images)
        if background is not None:
            under = self._at(Raster(background[None].astype(np.float32), step), overlaps)[0]
            overlaps = overlaps._replace(values=shading.above(overlaps.values, under))
            images = shading.above(images, background)
        y, x = (
            (at + 0.5) * 2 / n - 1
            for at, n in zip(centres((0, 0), images.shape[1:], step), self.size, strict=True)
        )
        flat = shading.flat_of(shading.fit_flat_field(overlaps, images), y, x)
        flat /= flat.max()
        dark = 0 * flat if background is None else background - flat * np.median(background / flat)
        return Raster(np.array([flat, dark], np.float32), step), background is not None

    def _tabulate(self, gains: NDArray[Any], offsets: NDArray[Any]) -> None:
        positions, grid = np.array(self.placed.value["positions"]), self.given.first
        at_um = positions * grid.voxel_um + grid.origin_um
        moved_um = ((positions - self.given.nominal) * grid.voxel_um).round(5)
        header = ["tile", *by_axis("{}_um"), *by_axis("shift_{}_um"), "gain", "intensity_offset"]
        rows = zip(self.given.names, np.column_stack([at_um, moved_um, gains, offsets]) + 0.0, strict=True)
        write_table(self.table, header, ([name, *rounded(numbers, 9)] for name, numbers in rows))

    def findings(self, results: dict[int, Evened]) -> list[str]:
        found, lines = results[0], []
        if found.darkest < 1:
            glass = "; the background was taken from tiles of bare glass" * found.has_background
            lines.append(f"the flat field falls to {found.darkest:.0%} of its brightest{glass}")
        elif self.estimates:
            lines.append("the overlaps show no shading, so no flat field is applied")
        return lines + ["gains run from {:.2f} to {:.2f}".format(*found.gains)] * self.matches

    def warnings(self, results: dict[int, Evened]) -> list[str]:
        if not results[0].is_shaded or self.estimates or self.files:
            return []
        return [
            "The tiles are unevenly lit, and their seams will pass for fibres. "
            "Set input.stitching.flat_field to auto."
        ]


def _arrays(location: Location) -> dict[str, NDArray[Any]]:
    with np.load(io.BytesIO(location.read_bytes())) as arrays:
        return dict(arrays)
