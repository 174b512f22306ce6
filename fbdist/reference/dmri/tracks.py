"""Streamlines in the MRI's frame: the scan's, carried across, and those of the MRI's own FODs."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fbdist.engine.stage import Stage
from fbdist.errors import InputError
from fbdist.geometry.bundle import Bundle
from fbdist.geometry.grid import Grid
from fbdist.job.document import Document
from fbdist.job.tracking import Tracking
from fbdist.reference.dmri.blocks import LIBRARY_BYTES
from fbdist.reference.dmri.models import Models
from fbdist.stages.analysis.density import TrackDensity
from fbdist.stages.draft import Draft
from fbdist.stages.tracking.planner import MOST_STEPS, fod_choice, plan_tracking
from fbdist.storage.streamlines import PIECE_POINTS, StreamlineStore
from fbdist.storage.tally import Tally
from fbdist.storage.transform import StoredTransform

_REACH = 2**31 - 1


class CarryStreamlines(Stage):
    """One task per batch. Every streamline keeps its number and its points."""

    name = "streamlines_in_mri"
    task_bytes = LIBRARY_BYTES + 150 * PIECE_POINTS

    def __init__(self, draft: Draft, mri: Grid, transform: StoredTransform, source: StreamlineStore) -> None:
        self.source, self.transform = source, transform
        self.store = StreamlineStore(draft.folder / f"{self.name}.zarr", mri)
        self.reads, self.writes = [source, transform], [self.store]

    @property
    def tasks(self) -> int:
        return len(self.source.totals)

    def create(self) -> None:
        self.store.create(self.tasks, MOST_STEPS + 1)

    def process(self, payload: int) -> None:
        self.store.write_batch(payload, self._moved(payload))

    def _moved(self, batch: int) -> Iterator[Bundle]:
        for bundle in self.source.pieces([batch]):
            quanta = self.store.quanta(self.transform.value.to_mri(self.source.points_um(bundle.points)))
            yield replace(bundle, points=np.rint(quanta).clip(-_REACH, _REACH).astype(np.int32))

    def finish(self, tally: Tally) -> None:
        self.store.publish()


class _UnderDmri(Document):
    def error(self, dotted_key: str, message: str) -> InputError:
        return super().error(
            f"dmri.{dotted_key}" if dotted_key.startswith("tracking") else dotted_key, message
        )


def _track_mri(draft: Draft, tracking: Tracking, models: Models) -> StreamlineStore:
    # The same draft, but `vox` is the MRI's and errors name the keys under dmri.
    view, fibre = copy.copy(draft), models.amplitude or models.mask
    view.grid, view.document = models.image.grid, _UnderDmri(**vars(draft.document))
    assert models.fod and fibre
    return plan_tracking(view, tracking, fod_choice(tracking, models.fod, fibre), "dmri").store


def plan_tracks(
    draft: Draft,
    tracking: Tracking | None,
    models: Models,
    transform: StoredTransform,
    streamlines: StreamlineStore | None,
) -> list[TrackDensity]:
    mri, stores = models.image.grid, {}
    if streamlines:
        stores["track_density_in_mri"] = draft.add(CarryStreamlines(draft, mri, transform, streamlines)).store
    if tracking:
        stores["dmri_track_density"] = _track_mri(draft, tracking, models)
    return [draft.add(TrackDensity(draft, name, store, mri)) for name, store in stores.items()]
