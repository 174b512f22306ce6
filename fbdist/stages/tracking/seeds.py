"""Numbered seeds, any batch of which a worker can make by itself."""

import hashlib
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.plan import worker_bytes
from fbdist.engine.stage import Item, Stage
from fbdist.files import chunked
from fbdist.files.handles import Reopens, handle
from fbdist.formats.points import read_points_um
from fbdist.geometry.box import Box, Triple, ceil_div
from fbdist.geometry.bundle import offsets_of
from fbdist.geometry.grid import Grid
from fbdist.job.tracking import Tracking
from fbdist.methods.tracking import seeding
from fbdist.methods.tracking.seeding import SeedLattice
from fbdist.stages.draft import Draft
from fbdist.stages.regions.extent import extent_of
from fbdist.stages.regions.planner import plan_region
from fbdist.stages.sources import Region
from fbdist.stages.tracking.fields import ComputedField
from fbdist.storage.layer import Layer
from fbdist.storage.tally import Tally

Numbers = NDArray[np.int64]
_TILES_PER_TASK = 16
#: The finest lattice, in seeds along a side of one of the scan's voxels, and of one of the field's.
_MOST_PER_VOXEL, _MOST_PER_CELL = 8, 128
_ALWAYS_ALLOWED = 10**7


class SeedSource(Protocol):
    reads: Sequence[Item]
    settings: Any
    task_bytes: int

    def count(self) -> int:
        """Known once the stages before tracking are complete."""

    def locate(self, numbers: Numbers) -> tuple[Numbers, NDArray[np.float64]]:
        """Those of the seeds that are allowed, and their points (n, 3) in micrometres."""

    def why_none(self) -> str:
        """Why `count` is zero."""


class Census(Stage):
    """Counts the candidates for seeds in each tile, which is what lets any worker number them."""

    def __init__(
        self,
        draft: Draft,
        name: str,
        fibre: Layer | ComputedField,
        region: Region | None,
        lattice: SeedLattice,
    ) -> None:
        self.name, self.fibre, self.region, self.lattice = name, fibre, region, lattice
        self.tiles, grid = lattice.tiling, fibre.grid
        extent = fibre.filled if isinstance(fibre, Layer) else draft.extent_on(grid) or grid.box
        self.extent = extent = extent.clipped(extent_of(region, grid)) if region else extent
        #: The places of the tiles that may hold a candidate. Leaving out the others changes no seed's number.
        self.places = (extent if extent.size else Box.of((1, 1, 1))).coarsened(self.tiles.block)
        self.counts_location, self.totals = draft.folder / f"record/{name}.zarr", draft.folder.note(name)
        self.reads, self.writes = [*(region.reads if region else [])], [self.counts_location, self.totals]
        self.settings = {"lattice": vars(lattice), "region": region and region.settings}
        self.task_bytes = int(self.tiles[0].size * 10 / min(1, float(np.prod(lattice.spacing_vox))))
        if isinstance(fibre, Layer):
            self.reads = [fibre, *self.reads]
        else:
            self.reads, self.settings["fibre"] = [*fibre.reads, *self.reads], fibre.settings
            self.task_bytes += fibre.task_bytes

    @property
    def tasks(self) -> int:
        return ceil_div(self.places.size, _TILES_PER_TASK)

    @property
    def share(self) -> float:
        return self.places.size / len(self.tiles)

    @handle
    def order(self) -> Numbers:
        is_whole = chunked.open_array(self.counts_location).shape[0] == len(self.tiles)  # as first released
        return seeding.z_order(self.tiles, Box.of(self.tiles.counts) if is_whole else self.places)

    @handle
    def first_ranks(self) -> Numbers:
        """The rank of the first candidate of each tile, in order, and then the count of all."""
        return offsets_of(chunked.wait(chunked.open_array(self.counts_location).read()))

    def create(self) -> None:
        piece = [_TILES_PER_TASK]
        chunked.create_array(self.counts_location, [self.places.size], "i8", piece, piece, ["tile"])

    def allowed(self, box: Box) -> NDArray[np.bool_]:
        """Where seeds may lie."""
        if self.region is None:
            return self.fibre.read(box) > 0
        inside = self.region.on(self.fibre.grid, box)
        return inside & (self.fibre.read(box) > 0) if inside.any() else inside

    def process(self, payload: int) -> Tally:
        start = payload * _TILES_PER_TASK
        counts, voxels = [], 0
        for tile in self.order[start : start + _TILES_PER_TASK].tolist():
            allowed = self.allowed(self.tiles[tile])
            counts.append(self.lattice.count(self.tiles[tile], allowed))
            voxels += int(np.count_nonzero(allowed))
        chunked.wait(chunked.open_array(self.counts_location)[start : start + len(counts)].write(counts))
        return {"candidates": sum(counts), "allowed voxels": voxels}

    def finish(self, tally: Tally) -> None:
        self.totals.write(tally)


class FieldSeeds(Reopens):
    """Every candidate of a census, or `wanted` of them at random."""

    def __init__(self, census: Census, wanted: int | None, random_seed: int) -> None:
        self.census, self.wanted, self.random_seed = census, wanted, random_seed
        self.reads: Sequence[Item] = census.writes
        self.settings: Any = wanted and {"count": wanted, "random_seed": random_seed}
        self.task_bytes = 0

    def count(self) -> int:
        candidates = self.census.totals.value["candidates"]
        return self.wanted if self.wanted and candidates else candidates

    def why_none(self) -> str:
        if voxels := self.census.totals.value["allowed voxels"]:
            return f"tracking.seeds.spacing missed all {voxels:,} voxels that have fibre. Make it smaller"
        if self.census.region:
            return "tracking.seeds.mask holds no voxel that has fibre. Check it against the mask"
        return "no voxel has fibre. Loosen the mask"

    def locate(self, numbers: Numbers) -> tuple[Numbers, NDArray[np.float64]]:
        census, grid, ranks = self.census, self.census.fibre.grid, numbers
        if self.wanted:
            candidates = census.totals.value["candidates"]
            ranks = seeding.random_ranks(numbers, self.count(), candidates, self.random_seed)
        places = np.searchsorted(census.first_ranks, ranks, "right") - 1
        index_xyz = np.empty((len(numbers), 3))
        for place in np.unique(places):
            box, here = census.tiles[int(census.order[place])], places == place
            first, stop = census.first_ranks[place : place + 2]
            is_full = census.lattice.spacing_vox == (1, 1, 1) and stop - first == box.size
            allowed = None if is_full else census.allowed(box)
            index_xyz[here] = census.lattice.pick(box, allowed, ranks[here] - first)
        if self.wanted:
            index_xyz += census.lattice.jitter(numbers, self.random_seed)
        return numbers, grid.points_um(index_xyz)


class PointSeeds:
    """The user's points, in the user's order."""

    def __init__(
        self, points_um: NDArray[np.float64], fibre: Layer | ComputedField, region: Region | None
    ) -> None:
        self.points_um, self.grid, self.region = points_um, fibre.grid, region
        self.reads: Sequence[Item] = region.reads if region else []
        self.settings: Any = [hashlib.sha256(points_um.data).hexdigest(), region and region.settings]
        self.task_bytes = points_um.nbytes

    def count(self) -> int:
        return len(self.points_um)

    def why_none(self) -> str:
        return "tracking.seeds.points is empty"

    def inside_grid(self, points_um: NDArray[np.float64]) -> NDArray[np.bool_]:
        index = self.grid.index_xyz(points_um) + 0.5
        return np.asarray(((index >= 0) & (index < self.grid.shape[::-1])).all(1))

    def locate(self, numbers: Numbers) -> tuple[Numbers, NDArray[np.float64]]:
        numbers = numbers[self.inside_grid(self.points_um[numbers])]
        if self.region and len(numbers):
            tiles = seeding.seed_tiling(self.grid.shape)
            voxels = np.floor(self.grid.index_xyz(self.points_um[numbers]) + 0.5).astype(np.int64)[:, ::-1]
            homes, keep = (
                np.ravel_multi_index((voxels // tiles.block).T, tiles.counts),
                np.empty(len(numbers), bool),
            )
            for tile in np.unique(homes).tolist():
                here = homes == tile
                keep[here] = self.region.on(self.grid, tiles[tile])[
                    tuple((voxels[here] - tiles[tile].start).T)
                ]
            numbers = numbers[keep]
        return numbers, self.points_um[numbers]


def plan_seeds(
    draft: Draft, tracking: Tracking, fibre: Layer | ComputedField, suffix: str = "", flat: bool = False
) -> SeedSource:
    """Seeds where the layer `fibre` is above zero. With `flat` they lie on the planes of its sections."""
    given, grid = tracking.seeds, fibre.grid
    region = plan_region(draft, given.mask, "tracking.seeds.mask") if given.mask else None
    if given.points:
        memory = draft.job.execution.memory_per_worker - worker_bytes(0)
        seeds = PointSeeds(
            read_points_um(given.points, memory, draft.whole_grid or draft.grid), fibre, region
        )
        parts = np.array_split(seeds.points_um, ceil_div(seeds.count(), 2**18))
        if not any(seeds.inside_grid(part).any() for part in parts):
            ends = zip(
                "xyz", *grid.points_um(np.outer([0, 1], np.subtract(grid.shape[::-1], 1))), strict=True
            )
            span = ", ".join(f"{axis} {low:g} to {high:g}" for axis, low, high in ends)
            message = f"no point of {given.points} is in the scan, which spans {span} um. Give x, y, z in um."
            raise draft.error("tracking.seeds.points", message)
        return seeds
    voxels = draft.grid.box.size
    for key, count in (("seeds.count", given.count), ("target", tracking.target)):
        if count and count > max(_ALWAYS_ALLOWED, _MOST_PER_VOXEL**3 * voxels):
            crowding = f"is {count // voxels:,} for each of the scan's {voxels:,} voxels"
            limit = f"over the limit of {_MOST_PER_VOXEL**3}, beyond which streamlines only repeat each other"
            raise draft.error(f"tracking.{key}", f"{crowding}, {limit}. Lower it.")
    lattice = SeedLattice(grid.shape, _spacing(draft, tracking, grid, flat), flat)
    census = draft.add(Census(draft, "seeds" + suffix, fibre, region, lattice))
    return FieldSeeds(census, given.count, tracking.random_seed)


def _spacing(draft: Draft, tracking: Tracking, grid: Grid, flat: bool) -> Triple:
    """In voxels of `grid`."""
    if tracking.seeds.spacing is None or tracking.target:
        return 1, 1, 1
    spacing_um = tracking.seeds.spacing.um(draft.grid)
    if tracking.seeds == Tracking().seeds:  # the default suits voxels, and would crowd large cells
        spacing_um = max(spacing_um, grid.vox_um / 2)
    least_um = max(draft.grid.vox_um / _MOST_PER_VOXEL, grid.vox_um / _MOST_PER_CELL)
    if spacing_um < least_um:
        raise draft.error("tracking.seeds.spacing", f"is under {least_um:.3g} um. Widen it, or give a count.")
    depth, rows, columns = (max(round(spacing_um / side, 9), 1 / _MOST_PER_CELL) for side in grid.voxel_um)
    return 1 if flat or draft.grid.shape[0] == 1 else depth, rows, columns
