"""The streamline store: a Zarr group with one row per batch of seeds, so that each row has one writer.

counts  (batch, seed)       points in the seed's streamline; 0 if none was kept
points  (batch, point, 3)   its streamlines end to end, as int32 x, y, z; the rest of the row is unstored
totals  (batch, 2)          streamlines and points in the batch
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files import chunked
from fbdist.files.handles import Reopens, handle
from fbdist.files.location import Location
from fbdist.geometry.box import ceil_div
from fbdist.geometry.bundle import Bundle, offsets_of, quantum_um, runs
from fbdist.geometry.grid import Grid
from fbdist.storage.version import FORMAT_VERSION, check_version

NAME = "streamlines.zarr"
BATCH_SEEDS = 8192
#: Points per stored object, and about the most that is handled at once.
PIECE_POINTS = 2**20
_CHUNK_POINTS = 2**13


@dataclass(eq=False)
class StreamlineStore(Reopens):
    location: Location
    grid: Grid

    @classmethod
    def open(cls, location: Location) -> "StreamlineStore":
        ours = chunked.group_attributes(location)["fbdist"]
        check_version(location, ours["format_version"])
        return cls(location, Grid.from_json(ours["grid"]))

    def create(self, batches: int, most_points: int) -> None:
        row, longest = (1, BATCH_SEEDS), ceil_div(BATCH_SEEDS * most_points, PIECE_POINTS) * PIECE_POINTS
        chunked.create_array(
            self.location / "counts", (batches, BATCH_SEEDS), "i4", row, row, ["batch", "seed"]
        )
        shape, shard, chunk = (batches, longest, 3), (1, PIECE_POINTS, 3), (1, _CHUNK_POINTS, 3)
        names = ["batch", "point", "xyz"]
        chunked.create_array(self.location / "points", shape, "i4", shard, chunk, names, compress=False)

    @handle
    def _counts(self) -> Any:
        return chunked.open_array(self.location / "counts")

    @handle
    def _points(self) -> Any:
        return chunked.open_array(self.location / "points")

    def write_batch(self, batch: int, bundles: Iterable[Bundle]) -> None:
        """Store a batch's streamlines, which arrive in seed order."""
        counts, piece = np.zeros(BATCH_SEEDS, np.int32), np.empty((PIECE_POINTS, 3), np.int32)
        written = held = 0
        for bundle in bundles:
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
        chunked.wait(self._counts[batch].write(counts))
        chunked.wait(last)

    def publish(self) -> None:
        batches = self._counts.shape[0]
        totals = np.zeros((batches, 2), np.int64)
        for start in range(0, batches, 64):
            counts = chunked.wait(self._counts[start : min(start + 64, batches)].read())
            totals[start : start + 64] = np.stack([np.count_nonzero(counts, 1), counts.sum(1, np.int64)], 1)
        whole = (max(1, batches), 2)
        chunked.create_array(self.location / "totals", totals.shape, "i8", whole, whole, ["batch", "total"])
        chunked.wait(chunked.open_array(self.location / "totals").write(totals))
        ours = {"format_version": FORMAT_VERSION, "grid": self.grid.to_json()}
        ours |= {"quantum_um": quantum_um(self.grid), "origin_xyz_um": self.grid.origin_um[::-1]}
        chunked.write_group(self.location, {"fbdist": ours})

    @handle
    def totals(self) -> NDArray[np.int64]:
        """Streamlines and points (batch, 2)."""
        return chunked.wait(chunked.open_array(self.location / "totals").read())

    def counts(self, batch: int) -> NDArray[np.int64]:
        """The points of each of the batch's seeds."""
        return chunked.wait(self._counts[batch].read()).astype(np.int64)

    def points(self, batch: int, start: int, stop: int) -> NDArray[np.int32]:
        return chunked.wait(self._points[batch, start:stop].read())

    def pieces(self, batches: Iterable[int] | None = None) -> Iterator[Bundle]:
        """The streamlines in seed order, about `PIECE_POINTS` points at a time."""
        for batch in range(len(self.totals)) if batches is None else batches:
            counts = self.counts(batch)
            kept = np.flatnonzero(counts)
            seeds, counts = batch * BATCH_SEEDS + kept, counts[kept]
            offsets = offsets_of(counts)
            for run in runs(counts, PIECE_POINTS):
                yield Bundle(
                    seeds[run], counts[run], self.points(batch, offsets[run.start], offsets[run.stop])
                )

    def points_um(self, points: NDArray[np.int32]) -> NDArray[np.float64]:
        return points * quantum_um(self.grid) + self.grid.origin_um[::-1]

    @property
    def to_world_mm(self) -> NDArray[np.float64]:
        """From stored points to world millimetres, 4 × 4."""
        affine = self.grid.affine_mm
        affine[:3, :3] = self.grid.to_world_mm * quantum_um(self.grid)
        return affine
