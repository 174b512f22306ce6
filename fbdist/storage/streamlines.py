"""The streamline store: a Zarr group with one row per batch of seeds, so that each row has one writer.

counts  (batch, seed)       points in the seed's streamline; 0 if none was kept
points  (batch, point, 3)   its streamlines end to end, as int32 x, y, z; the rest of the row is unstored
totals  (batch, 2)          streamlines and points in the batch
bounds  (batch, box, 6)     the spatial index: the box around the batch, then those of `spans`
extents (batch, 6)          the boxes around the batches again, for one read
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fbdist.files import chunked
from fbdist.files.handles import Reopens, handle
from fbdist.files.location import Location
from fbdist.files.overlap import side_by_side
from fbdist.geometry.box import Box, ceil_div, round_up, three
from fbdist.geometry.bundle import Bundle, offsets_of, quantum_um, runs
from fbdist.geometry.extents import NOTHING
from fbdist.geometry.grid import Grid
from fbdist.storage import spans
from fbdist.storage.version import FORMAT_VERSION, check_version

NAME = "streamlines.zarr"
BATCH_SEEDS = 8192
#: Points per stored object, and about the most that is handled at once.
PIECE_POINTS = 2**20
_CHUNK_POINTS = 2**13
_CHUNK_BOXES, _SHARD_BOXES = 2**11, 2**16
_REMOTE_READS = 24
S = TypeVar("S")
T = TypeVar("T")


@dataclass(eq=False)
class StreamlineStore(Reopens):
    location: Location
    grid: Grid

    @classmethod
    def open(cls, location: Location) -> "StreamlineStore":
        ours = chunked.group_attributes(location)["fbdist"]
        check_version(location, ours["format_version"])
        return cls(location, Grid.from_json(ours["grid"]))

    @property
    def name(self) -> str:
        return self.location.name.removesuffix(".zarr")

    def create(self, batches: int, most_points: int) -> None:
        row, longest = (1, BATCH_SEEDS), round_up(BATCH_SEEDS * most_points, PIECE_POINTS)
        chunked.create_array(
            self.location / "counts", (batches, BATCH_SEEDS), "i4", row, row, ["batch", "seed"]
        )
        shape, shard, chunk = (batches, longest, 3), (1, PIECE_POINTS, 3), (1, _CHUNK_POINTS, 3)
        names = ["batch", "point", "xyz"]
        chunked.create_array(self.location / "points", shape, "i4", shard, chunk, names, compress=False)
        shape = batches, 1 + BATCH_SEEDS * ceil_div(most_points, spans.SPAN_STEPS), 6
        shard, chunk, names = (1, _SHARD_BOXES, 6), (1, _CHUNK_BOXES, 6), ["batch", "box", "face"]
        chunked.create_array(self.location / "bounds", shape, "i4", shard, chunk, names, compress=False)

    @handle
    def _counts(self) -> Any:
        return chunked.open_array(self.location / "counts")

    @handle
    def _points(self) -> Any:
        return chunked.open_array(self.location / "points")

    @handle
    def _bounds(self) -> Any:
        return chunked.open_array(self.location / "bounds")

    @handle
    def _extents(self) -> NDArray[np.int32]:
        return chunked.wait(chunked.open_array(self.location / "extents").read())

    def write_batch(self, batch: int, bundles: Iterable[Bundle]) -> None:
        """Store a batch's streamlines, which arrive in seed order."""
        counts, piece = np.zeros(BATCH_SEEDS, np.int32), np.empty((PIECE_POINTS, 3), np.int32)
        written, held, boxes = 0, 0, [spans.NOWHERE[None]]
        for bundle in bundles:
            boxes.append(spans.span_boxes(bundle.points, bundle.counts))
            counts[bundle.seeds - batch * BATCH_SEEDS] = bundle.counts
            points = bundle.points
            while len(points):
                taken = min(len(points), PIECE_POINTS - held)
                piece[held : held + taken], points = points[:taken], points[taken:]
                held += taken
                if held == PIECE_POINTS:
                    chunked.wait(self._points[batch, written : written + held].write(piece))
                    written, held = written + held, 0
        last = self._points[batch, written : written + held].write(piece[:held])
        bounds = np.concatenate(boxes)
        bounds[0] = spans.union(bounds)
        for write in (
            self._counts[batch].write(counts),
            self._bounds[batch, : len(bounds)].write(bounds),
            last,
        ):
            chunked.wait(write)

    def publish(self) -> None:
        batches = self._counts.shape[0]
        totals, extents = np.zeros((batches, 2), np.int64), np.zeros((batches, 6), np.int32)
        for start in range(0, batches, 64):
            rows = slice(start, min(start + 64, batches))
            counts, extents[rows] = map(
                chunked.wait, (self._counts[rows].read(), self._bounds[rows, 0].read())
            )
            totals[rows] = np.stack([np.count_nonzero(counts, 1), counts.sum(1, np.int64)], 1)
        for name, table, axis in (("totals", totals, "total"), ("extents", extents, "face")):
            whole, location = (max(1, batches), table.shape[1]), self.location / name
            chunked.create_array(location, table.shape, table.dtype, whole, whole, ["batch", axis])
            chunked.wait(chunked.open_array(location).write(table))
        ours = {"format_version": FORMAT_VERSION, "grid": self.grid.to_json()}
        ours |= {"quantum_um": quantum_um(self.grid), "origin_xyz_um": self.grid.origin_um[::-1]}
        chunked.write_group(self.location, {"fbdist": ours})

    @handle
    def totals(self) -> NDArray[np.int64]:
        """Streamlines and points (batch, 2)."""
        return chunked.wait(chunked.open_array(self.location / "totals").read())

    @handle
    def firsts(self) -> NDArray[np.int64]:
        """The place in the whole store of each batch's first streamline, and then the count of all."""
        return offsets_of(self.totals[:, 0])

    @property
    def reached(self) -> Box:
        """The voxels of its grid that hold all the points."""
        if not self.totals[:, 0].any():
            return NOTHING
        corners = (
            spans.union(self._extents).reshape(2, 3)[:, ::-1] * quantum_um(self.grid) / self.grid.voxel_um
        )
        return Box(three(map(int, np.floor(corners[0]))), three(map(int, np.ceil(corners[1]) + 1)))

    def kept(self, batch: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The seeds and the numbers of points of the batch's streamlines. A *rank* is a place among them."""
        counts = self.counts(batch)
        kept = np.flatnonzero(counts)
        return batch * BATCH_SEEDS + kept, counts[kept]

    def counts(self, batch: int) -> NDArray[np.int64]:
        """The points of each of the batch's seeds."""
        return chunked.wait(self._counts[batch].read()).astype(np.int64)

    def points(self, batch: int, start: int, stop: int) -> NDArray[np.int32]:
        return chunked.wait(self._points[batch, start:stop].read())

    def pieces(self, batches: Iterable[int] | None = None) -> Iterator[Bundle]:
        """The streamlines in seed order, about `PIECE_POINTS` points at a time."""
        for batch in range(len(self.totals)) if batches is None else batches:
            seeds, counts = self.kept(batch)
            offsets = offsets_of(counts)
            for run in runs(counts, PIECE_POINTS):
                yield Bundle(
                    seeds[run], counts[run], self.points(batch, offsets[run.start], offsets[run.stop])
                )

    def picked(self, batch: int, ranks: NDArray[np.int64]) -> Iterator[Bundle]:
        """Some of a batch's streamlines, by rising rank. It reads only the chunks that hold them."""
        seeds, counts = self.kept(batch)
        offsets = offsets_of(counts)
        after_gaps = np.flatnonzero(offsets[ranks[1:]] - offsets[ranks[:-1] + 1] > _CHUNK_POINTS) + 1
        pieces = np.flatnonzero(np.diff(offsets[ranks] // PIECE_POINTS)) + 1
        for piece in np.split(np.arange(len(ranks)), pieces) if len(ranks) else []:
            cuts = after_gaps[(after_gaps > piece[0]) & (after_gaps <= piece[-1])] - piece[0]
            groups, parts = np.split(ranks[piece], cuts), []
            reads = [self._points[batch, offsets[g[0]] : offsets[g[-1] + 1]].read() for g in groups]
            for group, read in zip(groups, reads, strict=True):
                wanted = np.zeros(group[-1] + 1 - group[0], bool)
                wanted[group - group[0]] = True
                parts.append(chunked.wait(read).compress(wanted.repeat(counts[group[0] : group[-1] + 1]), 0))
            yield Bundle(seeds[ranks[piece]], counts[ranks[piece]], np.concatenate(parts))

    def near(
        self, low_um: ArrayLike, high_um: ArrayLike, most_batches: int | None = None
    ) -> Iterator[tuple[int, NDArray[np.int64]]]:
        """By batch, the ranks of the streamlines that may touch a box (x, y, z). It reads no points.

        `most_batches` leaves batches out, evenly, for a quick look at a large box.
        """
        low, high = self.quanta(low_um), self.quanta(high_um)
        batches = spans.meeting(self._extents, low, high)
        if most_batches is not None and len(batches) > most_batches:
            batches = batches[np.linspace(0, len(batches) - 1, most_batches).astype(int)]

        def ranks_in(batch: int) -> NDArray[np.int64]:
            firsts = offsets_of(spans.span_counts(self.kept(batch)[1]))
            boxes = chunked.wait(self._bounds[batch, 1 : 1 + firsts[-1]].read())
            return np.unique(np.searchsorted(firsts, spans.meeting(boxes, low, high), "right") - 1)

        found = zip(batches.tolist(), self.several(ranks_in, batches.tolist()), strict=True)
        yield from ((batch, ranks) for batch, ranks in found if len(ranks))

    def several(self, read: Callable[[S], T], items: Sequence[S]) -> Iterator[T]:
        """`map`, for small reads. A remote store gets many at once, as each has a long wait."""
        at_once = 1 if self.location.is_local else _REMOTE_READS
        for first in range(0, len(items), at_once):
            yield from side_by_side(read, items[first : first + at_once], at_once)

    def quanta(self, points_um: ArrayLike) -> NDArray[np.float64]:
        return (np.asarray(points_um, np.float64) - self.grid.origin_um[::-1]) / quantum_um(self.grid)

    def points_um(self, points: NDArray[np.int32]) -> NDArray[np.float64]:
        return points * quantum_um(self.grid) + self.grid.origin_um[::-1]

    @property
    def to_world_mm(self) -> NDArray[np.float64]:
        """From stored points to world millimetres, 4 × 4."""
        affine = self.grid.affine_mm
        affine[:3, :3] = self.grid.to_world_mm * quantum_um(self.grid)
        return affine
