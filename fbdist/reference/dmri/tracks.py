"""Streamlines in the MRI's frame: the scan's, carried across, and those of the MRI's own FODs."""

import copy

from fbdist.errors import InputError
from fbdist.job.document import Document
from fbdist.job.tracking import Tracking
from fbdist.reference.dmri.models import FibreModel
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


def plan_mri_tracks(draft: Draft, tracking: Tracking, model: FibreModel) -> TrackDensity:
    # The same draft, but `vox` is the MRI's and errors name the keys under dmri.
    view, mri = copy.copy(draft), model.fod.grid
    view.grid, view.extent, view.document = mri, None, _UnderDmri(**vars(draft.document))
    choice = fod_choice(tracking, model.fod, model.fibre)
    store = plan_tracking(view, tracking, choice, f"dmri{model.suffix}").store
    return draft.add(TrackDensity(draft, f"dmri_track_density{model.suffix}", store, mri))


def plan_carried_tracks(draft: Draft, space: Space, streamlines: StreamlineStore) -> TrackDensity:
    store = draft.add(CarryStreamlines(draft, space, streamlines)).store
    return draft.add(TrackDensity(draft, "track_density_in_mri", store, space.grid))
