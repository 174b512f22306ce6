"""Streamlines in the MRI's frame: the scan's, carried across, and those of the MRI's own FODs."""

import copy

from fbdist.errors import InputError
from fbdist.job.document import Document
from fbdist.job.tracking import Tracking
from fbdist.reference.dmri.models import Models
from fbdist.reference.registration.carry_streamlines import CarryStreamlines
from fbdist.reference.registration.space import Space
from fbdist.stages.analysis.density import TrackDensity
from fbdist.stages.draft import Draft
from fbdist.stages.tracking.planner import fod_choice, plan_tracking
from fbdist.storage.streamlines import StreamlineStore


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
    space: Space,
    streamlines: StreamlineStore | None,
) -> list[TrackDensity]:
    mri, stores = models.image.grid, {}
    if streamlines:
        stores["track_density_in_mri"] = draft.add(CarryStreamlines(draft, space, streamlines)).store
    if tracking:
        stores["dmri_track_density"] = _track_mri(draft, tracking, models)
    return [draft.add(TrackDensity(draft, name, store, mri)) for name, store in stores.items()]
