"""Streamlines in the MRI's frame: the scan's, carried across, and those of the MRI's own FODs."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fbdist.engine.plan import Plan
from fbdist.engine.stage import Stage
from fbdist.errors import InputError
from fbdist.geometry.bundle import Bundle
from fbdist.geometry.grid import Grid
from fbdist.job.document import Document
from fbdist.job.tracking import Tracking
from fbdist.reference.dmri.blocks import LIBRARY_BYTES
from fbdist.stages.analysis.density import TrackDensity
from fbdist.stages.export.files import ExportStreamlines
from fbdist.stages.tracking.planner import MOST_STEPS, add_tracking, fod_choice
from fbdist.storage.streamlines import PIECE_POINTS, StreamlineStore
from fbdist.storage.tally import Tally
from fbdist.storage.transform import StoredTransform

_REACH = 2**31 - 1


class CarryStreamlines(Stage):
    """One task per batch. Every streamline keeps its number and its points."""

    name = "streamlines_in_mri"
    task_bytes = LIBRARY_BYTES + 150 * PIECE_POINTS

    def __init__(self, plan: Plan, mri: Grid, transform: StoredTransform, source: StreamlineStore) -> None:
        self.source, self.transform = source, transform
        self.store = StreamlineStore(plan.folder / f"{self.name}.zarr", mri)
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


def _track_mri(plan: Plan, tracking: Tracking, mri: Grid) -> StreamlineStore:
    # The same plan, but `vox` is the MRI's and errors name the keys under dmri.
    view = copy.copy(plan)
    view.grid, view.document = mri, _UnderDmri(**vars(plan.document))
    fibre = plan.layers.get("dmri_amplitude") or plan.layers["dmri_mask"]
    return add_tracking(view, tracking, fod_choice(tracking, plan.layers["dmri_fod"], fibre), "dmri", mri)


def plan_tracks(plan: Plan, tracking: Tracking | None, mri: Grid, transform: StoredTransform) -> None:
    stores = {}
    if plan.streamlines:
        stores["track_density_in_mri"] = plan.add(
            CarryStreamlines(plan, mri, transform, plan.streamlines)
        ).store
    if tracking:
        stores["dmri_track_density"] = _track_mri(plan, tracking, mri)
    for density, store in stores.items():
        plan.add(TrackDensity(plan, density, store, mri))
        for format in dict.fromkeys(format for format in plan.job.exports if format != "nifti"):
            stage = ExportStreamlines(store, format, plan.folder / f"exports/{store.name}.{format}")
            stage.name = f"export_{store.name}_{format}"
            plan.add(stage)
