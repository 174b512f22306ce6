"""The laminae of the whole scan and of each region, from a few large boxes of each."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import ResultStage
from fbdist.figures.analysis import draw_laminae
from fbdist.figures.pyramid import bounds_um
from fbdist.files.tables import rounded, write_table
from fbdist.geometry.box import Box, ceil_div, three
from fbdist.geometry.tiling import Tiling
from fbdist.methods import laminae
from fbdist.methods.field import unit_directions
from fbdist.stages.analysis.samples import WHOLE
from fbdist.stages.draft import Draft
from fbdist.stages.modality import Stacking
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.sources import Region
from fbdist.words import format_number

#: A box's side, in a volume and in a section; how many are measured, and how many are looked into for that.
_SIDE, _FLAT_SIDE, _BOXES, _TRIED_BOXES = 160, 2048, 8, 32
_LATTICE, _SAMPLED_VOXELS, _SHOWN_SIDE = 128, 5000, 96
#: Under any of these there are no laminae to speak of.
_LEAST_VOXELS, _LEAST_INCLINATION, _LEAST_FLATNESS, _LEAST_CROSSINGS = 1000, 5, 0.5, 10
_HEADER = (
    *("region", "population", "share", "axis_x", "axis_y", "axis_z", "inclination_deg"),
    *("normal_x", "normal_y", "normal_z", "flatness"),
    *("thickness_um", "thickness_lower_quartile_um", "thickness_upper_quartile_um", "crossings"),
)


class Sheets(NamedTuple):
    #: For each population, the table's row from `share` on.
    rows: list[list[float | None]]
    #: Why there are no laminae, or "".
    lack: str
    #: A slice across them: populations, −1 for no fibre; its axes as "zyx" has them; its pixel's sides.
    picture: list[list[int]]
    axes: str
    pixel_um: list[float]
    #: The slice's outer corner in the scan.
    corner_um: list[float]


class MeasureLaminae(ResultStage[Sheets]):
    name, result = "laminae", Sheets
    only_samples = True

    def __init__(
        self, draft: Draft, directions: Directions, named: dict[str, Region], populations: int
    ) -> None:
        self.directions, self.populations, shape = directions, populations, directions.grid.shape
        self.regions: dict[str, Region | None] = {WHOLE: None, **named}
        self.table, self.figure = draft.folder / "tables/laminae.csv", draft.folder / "figures/laminae.png"
        self.reads = [*directions.reads, *(item for region in named.values() for item in region.reads)]
        self.writes = [self.table, self.figure]
        self.settings = [directions.settings, populations, [(n, r.settings) for n, r in named.items()]]
        self.extent = (draft.window and draft.extent_on(directions.grid)) or directions.grid.box
        flat = shape[0] == 1 or draft.stacking is Stacking.INDEPENDENT
        most = (1, _FLAT_SIDE, _FLAT_SIDE) if flat else (_SIDE,) * 3
        self.boxes = Tiling(
            shape, three(ceil_div(n, ceil_div(n, m)) for n, m in zip(shape, most, strict=True))
        )
        self.task_bytes = directions.task_bytes(self.boxes.block) + 2**27
        self.task_bytes += (32 + 8 * populations) * math.prod(self.boxes.block)

    @property
    def tasks(self) -> int:
        return len(self.regions)

    def _candidates(self, region: Region | None) -> list[Box]:
        """Those that the region fills most come first, and equal ones are scattered over the scan."""
        grid = self.directions.grid.cropped(self.extent)
        stride = three(ceil_div(n, _LATTICE) for n in grid.shape)
        lattice = grid.strided(stride)
        inside = region.on(lattice, lattice.box) if region else np.ones(lattice.shape, bool)
        places = (np.argwhere(inside) * stride + self.extent.start) // self.boxes.block
        numbers, counts = np.unique(
            np.ravel_multi_index(tuple(places.T), self.boxes.counts), return_counts=True
        )
        order = np.lexsort(
            (np.random.default_rng(0).random(len(numbers)), -np.ceil(4 * counts / counts.max(initial=1)))
        )
        return [self.boxes[n] for n in numbers[order[:_TRIED_BOXES]].tolist()]

    def _read(self, box: Box, region: Region | None) -> NDArray[np.int16]:
        directions = self.directions.read(box)
        return directions * region.on(self.directions.grid, box) if region else directions

    def process(self, payload: int) -> Sheets:
        region, voxel_um = list(self.regions.values())[payload], self.directions.grid.voxel_um
        samples = ((box, self._sample(box, region)) for box in self._candidates(region))
        used = dict(itertools.islice(((box, s) for box, s in samples if len(s) >= _LEAST_VOXELS), _BOXES))
        if not used:
            return Sheets([], "it holds too little fibre", [], "", [], [])
        vectors = np.concatenate(list(used.values()))
        axes = laminae.populations_of(vectors, self.populations)

        def shares(box: Box) -> NDArray[np.float32]:
            return laminae.memberships(self._read(box, region), axes)

        change, normals = np.linalg.eigh(sum(laminae.change_tensor(shares(box), voxel_um) for box in used))
        normal, flatness = laminae.main_axis(normals.T[-1:]), float(1 - change[1] / (change[2] or 1))
        normal = normal if change[2] else np.array([0.0, 1.0, 0.0])
        crossed = zip(*(laminae.thicknesses(shares(box), voxel_um, normal) for box in used), strict=True)
        lengths = [np.sort(np.concatenate(parts)) for parts in crossed]
        inclinations = [laminae.degrees_between(axis, axes[0 if n else 1]) for n, axis in enumerate(axes)]
        lack = _lack(max(inclinations), flatness, max(map(len, lengths)))
        sizes = np.bincount(np.abs(vectors @ axes.T).argmax(1), minlength=len(axes)) / len(vectors)
        sheet = [math.nan] * 3 if lack else normal.tolist()
        rows = [
            rounded(
                [size, *axis, angle, *sheet, flatness, *_quartiles(found[: 0 if lack else None]), len(found)],
                4,
            )
            for size, axis, angle, found in zip(sizes, axes, inclinations, lengths, strict=True)
        ]
        first = next(iter(used))
        picture, names, pixel_um = _across(shares(first), normal, voxel_um)
        corner = bounds_um(self.directions.grid.cropped(first))[0]
        return Sheets(rows, lack, picture, names, pixel_um, [float(corner["zyx".index(n)]) for n in names])

    def _sample(self, box: Box, region: Region | None) -> NDArray[np.float32]:
        directions = self._read(box, region).reshape(3, -1)
        fibre = np.flatnonzero(directions.any(0))
        picked = np.random.default_rng(0).choice(fibre, min(len(fibre), _SAMPLED_VOXELS), replace=False)
        return unit_directions(directions[:, picked])

    def finish(self, found: dict[int, Sheets]) -> None:
        named = dict(zip(self.regions, found.values(), strict=True))
        rows = ([name, n, *row] for name, sheets in named.items() for n, row in enumerate(sheets.rows, 1))
        write_table(self.table, _HEADER, rows)
        draw_laminae(
            self.figure,
            {name: (s.picture, s.axes, s.pixel_um, s.corner_um) for name, s in named.items() if s.rows},
        )

    def findings(self, found: dict[int, Sheets]) -> list[str]:
        lines = []
        for name, sheets in zip(self.regions, found.values(), strict=True):
            if sheets.lack:
                lines.append(f"{name} shows no laminae, as {sheets.lack}")
                continue
            rows = [dict(zip(_HEADER[2:], row, strict=True)) for row in sheets.rows]
            thick = " and ".join(format_number(row["thickness_um"], 3) for row in rows if row["thickness_um"])
            lines.append(
                f"{name} has laminae {thick} µm thick, inclined by {rows[0]['inclination_deg']:.0f}°"
            )
        return lines


def _lack(inclination: float, flatness: float, crossings: int) -> str:
    if inclination < _LEAST_INCLINATION:
        return f"its fibres run within {_LEAST_INCLINATION}° of each other"
    if flatness < _LEAST_FLATNESS:
        return "its populations of fibres do not lie in parallel sheets"
    return "no sheet has both its faces in it" if crossings < _LEAST_CROSSINGS else ""


def _quartiles(lengths: NDArray[np.float64]) -> list[float]:
    """The median, lower and upper quartile by volume, so that slivers count for little."""
    if len(lengths) < _LEAST_CROSSINGS:
        return [math.nan] * 3
    return lengths[np.searchsorted(lengths.cumsum(), np.array([0.5, 0.25, 0.75]) * lengths.sum())].tolist()


def _across(
    shares: NDArray[np.float32], normal: laminae.Vectors, voxel_um: tuple[float, ...]
) -> tuple[list[list[int]], str, list[float]]:
    axis = 0 if shares.shape[1] == 1 else int(np.abs(normal[::-1]).argmin())
    fibre = np.isfinite(shares[0]).sum(tuple({0, 1, 2} - {axis}))
    fullest = np.flatnonzero(fibre == fibre.max())
    plane = shares.take(fullest[len(fullest) // 2], axis + 1)
    step = ceil_div(max(plane.shape[1:]), _SHOWN_SIDE)
    picture = np.where(np.isnan(plane[0]), -1, np.nan_to_num(plane).argmax(0))[::step, ::step]
    return picture.tolist(), "zyx".replace("zyx"[axis], ""), (np.delete(voxel_um, axis) * step).tolist()
