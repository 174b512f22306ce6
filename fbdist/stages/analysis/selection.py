"""Choosing some of a store's streamlines, reading as few as may be."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fbdist.formats.tractogram import Column, Tractogram
from fbdist.geometry.box import three
from fbdist.geometry.bundle import Bundle
from fbdist.methods.bundles.voxels import crosses_box
from fbdist.storage.streamlines import StreamlineStore
from fbdist.storage.values import StreamlineValues

Ranks = NDArray[np.int64]


@dataclass(frozen=True)
class Selection:
    store: StreamlineStore
    #: The places of the streamlines in the whole store, rising. None stands for all.
    indices: Ranks | None = None

    def __len__(self) -> int:
        return int(self.store.firsts[-1]) if self.indices is None else len(self.indices)

    def ranks(self, batch: int) -> Ranks:
        """The chosen streamlines' places within a batch."""
        first, stop = self.store.firsts[batch : batch + 2]
        if self.indices is None:
            return np.arange(stop - first)
        return self.indices[slice(*np.searchsorted(self.indices, [first, stop]))] - first

    def batches(self) -> Iterator[tuple[int, Ranks]]:
        return ((n, ranks) for n in range(len(self.store.totals)) if len(ranks := self.ranks(n)))

    def pieces(self) -> Iterator[Bundle]:
        if self.indices is None:
            return self.store.pieces()
        return (bundle for batch, ranks in self.batches() for bundle in self.store.picked(batch, ranks))

    def column(self, values: StreamlineValues, name: str) -> Column:
        return Column(values.dtype, lambda: (values.read(n, name)[ranks] for n, ranks in self.batches()))

    def _of(self, chosen: Iterable[tuple[int, Ranks]]) -> "Selection":
        parts = [self.store.firsts[batch] + ranks for batch, ranks in chosen]
        return Selection(self.store, np.concatenate([np.zeros(0, np.int64), *parts]))

    def where(self, values: StreamlineValues, name: str, test: Callable[[Any], Any]) -> "Selection":
        """Those whose value passes a test. It reads no points."""
        return self._of((n, ranks[test(values.read(n, name)[ranks])]) for n, ranks in self.batches())

    def passing(self, test: Callable[[Bundle], NDArray[np.bool_]]) -> "Selection":
        """Those whose points pass a test."""
        return self._of(
            (n, ranks[np.concatenate([*map(test, self.store.picked(n, ranks))])])
            for n, ranks in self.batches()
        )

    def within(
        self, low_um: ArrayLike, high_um: ArrayLike, test: Callable[[Bundle], NDArray[np.bool_]]
    ) -> "Selection":
        """Those that pass a test that only streamlines through a box (x, y, z) can pass."""

        def passing() -> Iterator[tuple[int, Ranks]]:
            for batch, near in self.store.near(low_um, high_um):
                if len(ranks := np.intersect1d(near, self.ranks(batch), assume_unique=True)):
                    yield batch, ranks[np.concatenate([*map(test, self.store.picked(batch, ranks))])]

        return self._of(passing())

    def through_box(self, low_um: ArrayLike, high_um: ArrayLike) -> "Selection":
        low, high = (three(self.store.quanta(corner).tolist()) for corner in (low_um, high_um))
        return self.within(low_um, high_um, lambda b: crosses_box(b.points, b.offsets, low, high))

    def sample(self, count: int, random_seed: int) -> "Selection":
        if count >= len(self):
            return self
        places = np.sort(np.random.default_rng(random_seed).choice(len(self), count, replace=False))
        return Selection(self.store, places if self.indices is None else self.indices[places])

    def tractogram(self, columns: dict[str, Column]) -> Tractogram:
        store = self.store
        if self.indices is None:
            points = int(store.totals[:, 1].sum())
        else:
            points = sum(int(store.kept(batch)[1][ranks].sum()) for batch, ranks in self.batches())
        return Tractogram(store.grid, len(self), points, self.pieces, store.to_world_mm, columns)
