"""The stages that lead from the scanner's files to views that are ready for the fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fbdist.job.psoct import Psoct
from fbdist.job.sections import Sections
from fbdist.methods.psoct.fit import view_frame
from fbdist.modalities.maps.conventions import CheckConventions
from fbdist.modalities.maps.pairing import check_shape
from fbdist.modalities.psoct.gains import with_gains
from fbdist.modalities.psoct.maps import Maps, StoreMaps
from fbdist.modalities.psoct.method import FindNoise, PsoctMethod
from fbdist.modalities.psoct.opening import OpenView, open_views, stated_grid
from fbdist.modalities.psoct.registration import plan_warp
from fbdist.modalities.psoct.views import Birefringence, Views
from fbdist.modalities.psoct.window import cropped_early, windowed
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.method import Method
from fbdist.stages.sections.alignment import skipped_sections
from fbdist.stages.sections.directions import plan_aligned

_EACH_ON_THE_LAST = Sections(align="rigid", trend="remove", bridge=0)


def plan_method(draft: Draft, settings: Psoct) -> Method:
    opened = open_views(draft)
    reference = min(range(len(opened)), key=lambda n: abs(opened[n].view.tilt))
    draft.grid = stated_grid(draft, opened[reference])
    draft.add(CheckConventions(draft, [unit for view in opened for unit in view.units]))
    sources = _plan_sources(draft, opened, reference)
    count, is_registered = draft.grid.shape[0], len(opened) > 1 and settings.registration != "none"
    sources, crop, factor = cropped_early(draft, sources, keeps_sections_whole=is_registered)
    maps = [
        _stored(draft, n, view, source) for n, (view, source) in enumerate(zip(opened, sources, strict=True))
    ]
    frames = np.array([view_frame(each.view.tilt, each.view.tilt_axis) for each in opened])
    warps = {
        n: plan_warp(draft, n, maps[reference], moving, settings.registration == "deformable")
        for n, moving in enumerate(maps)
        if n != reference and settings.registration != "none"
    }
    views, noise = (
        windowed(draft, with_gains(draft, Views(maps, frames, warps), reference), crop, factor),
        None,
    )
    if len(maps) > 1:
        noise = draft.add(FindNoise(views, draft.folder.note("psoct_noise"))).note
    else:
        draft.warnings.append(
            "With one view, directions are in-plane only and birefringence is the apparent one. "
            "Add a tilted view for the through-plane angle."
        )
    draft.facts["views"] = len(maps)
    options = draft.job.input.sections or (_EACH_ON_THE_LAST if settings.align_sections else None)
    if draft.job.input.sections and settings.align_sections:
        raise draft.error("orientation.align_sections", "cannot go with input.sections. Remove it.")
    if options is _EACH_ON_THE_LAST:
        options = options.model_copy(update={"reference": skipped_sections(draft, draft.grid.origin_um[0])})
    lead = opened[reference]
    names = [""] * count if lead.places else lead.parts[0]["orientation"].section_names(count)
    seen = views if options else replace(views, maps=[maps[reference]], warps={}, gains={})
    return plan_aligned(
        draft, PsoctMethod(draft.grid, views, noise), names, options, Birefringence(seen, draft.grid)
    )


def _plan_sources(draft: Draft, opened: Sequence[OpenView], reference: int) -> list[Maps]:
    """Each view's maps. Sets the shape of the plan's grid."""
    parts = [view.maps(draft) for view in opened]
    draft.grid = replace(draft.grid, shape=parts[reference][0].shape)
    if opened[reference].view.tiles:
        from fbdist.modalities.psoct.mosaic import view_grid

        draft.grid = view_grid(draft, opened[reference], parts[reference])
    maps: list[Maps] = []
    for n, (view, own) in enumerate(zip(opened, parts, strict=True)):
        for t, part in enumerate(own):
            key, name = (
                f"{view.key}.tiles.{t}" if view.places else view.key,
                view.parts[t]["orientation"].name,
            )
            found = (view.sections([part]), *part.shape[1:])
            wanted = (draft.grid.shape[0], *(part if view.places else draft.grid).shape[1:])
            check_shape(draft, key, (name, found), (opened[reference].name, wanted))
            if (
                view.count
                and view.parts[t]["orientation"].count * part.shape[0] > view.sections([part]) // view.count
            ):
                raise draft.error(
                    key, f"{name} holds several sections, and is listed for one. Give a file for each."
                )
        source = own[0]
        if view.view.tiles:
            from fbdist.modalities.psoct.mosaic import plan_mosaic

            source = plan_mosaic(draft, n, view, own)
        maps.append(source)
    return maps


def _stored(draft: Draft, n: int, view: OpenView, source: Maps) -> Maps:
    """Maps of which any box is cheap to read."""
    if view.view.tiles or view.view.depth:
        return draft.add(StoreMaps(draft, f"psoct_view_{n}", source, f"view_{n}_{{}}")).stored
    if all(series.chunked for series in view.parts[0].values()):
        return source
    return draft.add(StoreMaps(draft, f"psoct_view_{n}", source, f"psoct/view_{n}_{{}}")).stored
