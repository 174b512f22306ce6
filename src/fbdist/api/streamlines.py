"""Stored streamlines as a lazy sequence."""

import functools
from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.bundle import offsets_of
from fbdist.storage.streamlines import StreamlineStore

Points = NDArray[np.float64]


class Streamlines(Sequence[Points]):
    """Each streamline is an (n, 3) array of x, y, z in micrometres. They are in seed order."""

    def __init__(self, store: StreamlineStore) -> None:
        self._store = store
        self._firsts = offsets_of(store.totals[:, 0])
        self._offsets = functools.lru_cache(16)(self._read_offsets)

    def _read_offsets(self, batch: int) -> NDArray[np.int64]:
        counts = self._store.counts(batch)
        return offsets_of(counts[counts > 0])

    def __len__(self) -> int:
        return int(self._firsts[-1])

    def __repr__(self) -> str:
        return f"<{len(self):,} lazy streamlines>"

    @overload
    def __getitem__(self, index: int) -> Points: ...

    @overload
    def __getitem__(self, index: slice) -> list[Points]: ...

    def __getitem__(self, index: int | slice) -> Points | list[Points]:
        picked = range(len(self))[index]
        if isinstance(picked, range):
            return [self[number] for number in picked]
        batch = int(np.searchsorted(self._firsts, picked, "right")) - 1
        start, stop = self._offsets(batch)[picked - self._firsts[batch] :][:2]
        return self._store.points_um(self._store.points(batch, start, stop))

    def __iter__(self) -> Iterator[Points]:
        for bundle in self._store.pieces():
            yield from np.split(self._store.points_um(bundle.points), bundle.offsets[1:-1])
