"""QuickBundles in two levels: each batch of seeds, and then the batches' centroids.

Batches owe nothing to the block size or the workers, so neither do the clusters.
"""

import io

import numpy as np

from fbdist.engine.stage import Stage
from fbdist.errors import InputError
from fbdist.geometry.box import ceil_div
from fbdist.geometry.bundle import Bundle, quantum_um
from fbdist.job.analysis import Clusters
from fbdist.methods.bundles.clustering import Clustering, merged, quick_bundles, resampled
from fbdist.stages.draft import Draft
from fbdist.storage.streamlines import BATCH_SEEDS, PIECE_POINTS, StreamlineStore
from fbdist.storage.tally import Tally
from fbdist.storage.values import StreamlineValues

#: The batches' centroids are merged in memory, and may have this many points together.
_MOST_POINTS = 12 * 200_000
_BYTES_PER_POINT = 200


class ClusterBatches(Stage):
    name = "cluster_batches"
    task_bytes = 64 * PIECE_POINTS

    def __init__(self, draft: Draft, store: StreamlineStore, given: Clusters) -> None:
        self.store, self.distance_um, self.points = store, given.distance.um(draft.grid), given.points
        self.folder, self.found = draft.folder / "record/clusters", draft.folder.note("clusters")
        self.reads, self.writes = [store], [self.folder, self.found]
        self.settings = {"distance_um": self.distance_um, "points": self.points}

    @property
    def tasks(self) -> int:
        return len(self.store.totals)

    def process(self, payload: int) -> Tally:
        um, curves = np.float32(quantum_um(self.store.grid)), [np.zeros((0, self.points, 3), np.float32)]
        for bundle in self.store.pieces([payload]):
            curves.append(resampled(bundle.points.astype(np.float32) * um, bundle.offsets, self.points))
        clustering, file = quick_bundles(np.concatenate(curves), self.distance_um), io.BytesIO()
        np.savez(file, **clustering._asdict())
        (self.folder / f"{payload}.npz").write_bytes(file.getvalue())
        return {"centroids": len(clustering.sizes)}

    def read(self, batch: int) -> Clustering:
        return Clustering(**np.load(io.BytesIO((self.folder / f"{batch}.npz").read_bytes())))

    def finish(self, tally: Tally) -> None:
        found, most = tally.get("centroids", 0), _MOST_POINTS // self.points
        if found > most:
            cause = f"gives {found:,} centroids, and at most {most:,} can be merged"
            raise InputError(f"analysis.clusters.distance: {cause}. Raise it, or use fewer seeds.")
        self.found.write(found)


class MergeClusters(Stage):
    """Writes the centroids as a streamline store, in which a centroid's place is its cluster's number."""

    name = "clusters"
    task_bytes = _MOST_POINTS * _BYTES_PER_POINT

    def __init__(self, draft: Draft, batches: ClusterBatches, min_size: int) -> None:
        self.batches, self.min_size, self.settings = batches, min_size, {"min_size": min_size}
        self.centroids = StreamlineStore(draft.folder / "centroids.zarr", batches.store.grid)
        self.labels = StreamlineValues(batches.store, "clusters", ["cluster"])
        self.sizes = StreamlineValues(self.centroids, "clusters", ["streamlines"])
        self.reads, self.writes = [batches.store, *batches.writes], [self.centroids, self.labels, self.sizes]

    @property
    def _rows(self) -> int:
        """Enough for the centroids even if none merge."""
        return ceil_div(self.batches.found.value, BATCH_SEEDS)

    def create(self) -> None:
        self.centroids.create(self._rows, self.batches.points)
        self.labels.create(self.batches.tasks, "int32")
        self.sizes.create(self._rows, "int64")

    def process(self, payload: int) -> Tally:
        batches = self.batches
        parts = [batches.read(batch)[1:] for batch in range(batches.tasks)]
        if not parts:
            return {"clusters": 0, "dropped": 0}
        centroids, sizes = map(np.concatenate, zip(*parts, strict=True))
        found = Clustering(np.arange(len(sizes)), centroids, sizes)
        if len(parts) > 1:
            found = merged(centroids, sizes, batches.distance_um)
        kept = found.sizes >= self.min_size
        numbers, first = np.where(kept, np.cumsum(kept) - 1, -1)[found.labels], 0
        for batch, (_, own) in enumerate(parts):
            self.labels.write(batch, numbers[first + batches.read(batch).labels][None])
            first += len(own)
        self._write_centroids(Clustering(numbers, found.centroids[kept], found.sizes[kept]))
        return {"clusters": int(kept.sum()), "dropped": int(found.sizes[~kept].sum())}

    def _write_centroids(self, found: Clustering) -> None:
        points = np.rint(found.centroids / quantum_um(self.centroids.grid)).astype(np.int32)
        for row in range(self._rows):
            places = np.arange(row * BATCH_SEEDS, min((row + 1) * BATCH_SEEDS, len(points)))
            counts = np.full(len(places), self.batches.points)
            self.centroids.write_batch(row, [Bundle(places, counts, points[places].reshape(-1, 3))])
            self.sizes.write(row, found.sizes[None, places])

    def finish(self, tally: Tally) -> None:
        for output in (self.centroids, self.labels, self.sizes):
            output.publish()

    def findings(self, tally: Tally) -> list[str]:
        dropped = f"; {tally['dropped']:,} streamlines are in clusters under min_size" * bool(
            tally["dropped"]
        )
        return [f"{tally['clusters']:,} clusters{dropped}"]
