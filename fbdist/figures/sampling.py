"""Samples of streamlines for pictures. Their cost does not grow with the number that is stored."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fbdist.figures.lines import Floats
from fbdist.geometry.bundle import offsets_of, quantum_um
from fbdist.storage.streamlines import StreamlineStore

_MOST_LINES, _MOST_POINTS = 2000, 500_000
_MOST_BATCHES, _MOST_READS = 96, 500
#: The sampled batches are read whole if they hold no more points than this.
_WHOLE_POINTS = 2**21


@dataclass(frozen=True)
class StreamlineSample:
    #: x, y, z in µm from the scan's first voxel.
    points: Floats
    counts: NDArray[np.int64]

    def points_per(self, length_um: float) -> int:
        """About how many steps make up a length; at least one."""
        step = (
            np.median(np.linalg.norm(np.diff(self.points[:1000], axis=0), axis=1)) if len(self.counts) else 0
        )
        return max(1, int(length_um / step)) if step else 1


def sample_through(
    store: StreamlineStore, low_um: ArrayLike, high_um: ArrayLike, count: int, seed: int
) -> Iterator[StreamlineSample]:
    """In pieces, a random choice of the streamlines that pass through or near a box (x, y, z)."""
    near = list(store.near(low_um, high_um, _MOST_BATCHES))
    total, random = sum(len(ranks) for _, ranks in near), np.random.default_rng(seed)
    chosen = [(batch, ranks[random.random(len(ranks)) * total < count]) for batch, ranks in near]
    for bundles in store.several(lambda each: list(store.picked(*each)), [c for c in chosen if len(c[1])]):
        for bundle in bundles:
            yield StreamlineSample((bundle.points * quantum_um(store.grid)).astype(np.float32), bundle.counts)


def sample_of(store: StreamlineStore) -> StreamlineSample:
    """Streamlines from all over the store, in random order."""
    totals, random = store.totals, np.random.default_rng(0)
    lines, points = totals.sum(0).tolist()
    if not lines:
        return StreamlineSample(np.zeros((0, 3), np.float32), np.zeros(0, np.int64))
    wanted = max(1, min(lines, _MOST_LINES, _MOST_POINTS * lines // points))
    ranks = (np.arange(_MOST_BATCHES) + 0.5) * lines / _MOST_BATCHES
    batches, shares = np.unique(np.searchsorted(np.cumsum(totals[:, 0]), ranks, "right"), return_counts=True)
    whole = totals[batches, 1].sum() <= _WHOLE_POINTS
    run, runs = 1 if whole else math.ceil(wanted / _MOST_READS), []
    each_counts = store.several(store.counts, batches.tolist())
    for batch, share, counts in zip(batches.tolist(), shares / _MOST_BATCHES, each_counts, strict=True):
        offsets = offsets_of(counts[counts > 0])
        firsts = random.permutation(np.arange(0, len(offsets) - 1, run))[: math.ceil(share * wanted / run)]
        runs += [(batch, offsets[first : first + run + 1]) for first in firsts]
    if whole:
        wholes = store.several(lambda batch: store.points(batch, 0, totals[batch, 1]), batches.tolist())
        held = dict(zip(batches.tolist(), wholes, strict=True))
        found = [held[batch][start:stop] for batch, (start, stop) in runs]
    else:
        parts = store.several(lambda each: store.points(each[0], *each[1][[0, -1]]), runs)
        found = [
            line
            for (_, edges), part in zip(runs, parts, strict=True)
            for line in np.split(part, edges[1:-1] - edges[0])
        ]
    found = [found[n] for n in random.permutation(len(found))]
    points_um = np.concatenate(found, dtype=np.float32) * np.float32(quantum_um(store.grid))
    return StreamlineSample(points_um, np.array([*map(len, found)]))
