"""The scan's streamlines in the reference's frame."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fbdist.engine.stage import Stage
from fbdist.geometry.bundle import Bundle
from fbdist.reference.registration.blocks import LIBRARY_BYTES
from fbdist.reference.registration.space import Space
from fbdist.stages.draft import Draft
from fbdist.stages.tracking.planner import MOST_STEPS
from fbdist.storage.streamlines import PIECE_POINTS, StreamlineStore
from fbdist.storage.tally import Tally

_REACH = 2**31 - 1


class CarryStreamlines(Stage):
    """One task per batch. Every streamline keeps its number and its points."""

    task_bytes = LIBRARY_BYTES + 150 * PIECE_POINTS

    def __init__(self, draft: Draft, space: Space, source: StreamlineStore) -> None:
        self.name, self.source, self.transform = space.name_of("streamlines"), source, space.transform
        self.store = StreamlineStore(draft.folder / f"{self.name}.zarr", space.grid)
        self.reads, self.writes = [source, self.transform], [self.store]

    @property
    def tasks(self) -> int:
        return len(self.source.totals)

    def create(self) -> None:
        self.store.create(self.tasks, MOST_STEPS + 1)

    def process(self, payload: int) -> None:
        self.store.write_batch(payload, self._moved(payload))

    def _moved(self, batch: int) -> Iterator[Bundle]:
        for bundle in self.source.pieces([batch]):
            quanta = self.store.quanta(
                self.transform.value.to_reference(self.source.points_um(bundle.points))
            )
            yield replace(bundle, points=np.rint(quanta).clip(-_REACH, _REACH).astype(np.int32))

    def finish(self, tally: Tally) -> None:
        self.store.publish()
