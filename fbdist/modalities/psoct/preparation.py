"""The stages that lead from the scanner's files to views that are ready for the fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fbdist.job.psoct import Psoct
from fbdist.methods.psoct.fit import view_frame
from fbdist.modalities.psoct.alignment import AlignSections
from fbdist.modalities.psoct.conventions import CheckConventions
from fbdist.modalities.psoct.maps import Maps, StoreMaps
from fbdist.modalities.psoct.method import FindNoise, PsoctMethod
from fbdist.modalities.psoct.opening import OpenView, check_shape, open_views, stated_grid
from fbdist.modalities.psoct.registration import plan_warp
from fbdist.modalities.psoct.views import Views
from fbdist.modalities.psoct.window import windowed
from fbdist.stages.draft import Draft


def plan_method(draft: Draft, settings: Psoct) -> PsoctMethod:
    opened = open_views(draft)
    reference = min(range(len(opened)), key=lambda n: abs(opened[n].view.tilt))
    draft.grid = stated_grid(draft, opened[reference])
    draft.add(CheckConventions(draft, [unit for view in opened for unit in view.units]))
    maps = _plan_maps(draft, opened, reference)
    frames = np.array([view_frame(each.view.tilt, each.view.tilt_axis) for each in opened])
    warps = {
        n: plan_warp(draft, n, maps[reference], moving, settings.registration == "deformable")
        for n, moving in enumerate(maps)
        if n != reference and settings.registration != "none"
    }
    views, noise = windowed(draft, Views(maps, frames, warps)), None
    if len(maps) > 1:
        noise = draft.add(FindNoise(views, draft.folder.note("psoct_noise"))).note
    else:
        draft.warnings.append(
            "With one view, directions are in-plane only and birefringence is the apparent one. "
            "Add a tilted view for the through-plane angle."
        )
    if settings.align_sections and draft.grid.shape[0] > 1:
        views = replace(views, alignment=draft.add(AlignSections(draft, maps[reference])).note)
    draft.facts["views"] = len(maps)
    return PsoctMethod(draft.grid, views, noise)


def _plan_maps(draft: Draft, opened: Sequence[OpenView], reference: int) -> list[Maps]:
    """Maps of which any box is cheap to read. Sets the shape of the plan's grid."""
    parts = [view.maps(draft) for view in opened]
    draft.grid = replace(draft.grid, shape=parts[reference][0].shape)
    if opened[reference].view.tiles:
        from fbdist.modalities.psoct.mosaic import mosaic_grid

        draft.grid = mosaic_grid(draft, opened[reference], parts[reference])
    maps: list[Maps] = []
    for n, (view, own) in enumerate(zip(opened, parts, strict=True)):
        for t, part in enumerate(own):
            key, name = (
                (f"{view.key}.tiles.{t}" if view.view.tiles else view.key),
                view.parts[t]["orientation"].name,
            )
            wanted = (draft.grid.shape[0], *(part if view.view.tiles else draft.grid).shape[1:])
            check_shape(draft, key, (name, part.shape), (opened[reference].name, wanted))
        source = own[0]
        if view.view.tiles:
            from fbdist.modalities.psoct.mosaic import plan_mosaic

            source = plan_mosaic(draft, n, view, own)
        if view.view.tiles or view.view.depth:
            source = draft.add(StoreMaps(draft, f"psoct_view_{n}", source, f"view_{n}_{{}}")).stored
        elif not all(series.chunked for series in view.parts[0].values()):
            source = draft.add(StoreMaps(draft, f"psoct_view_{n}", source, f"psoct/view_{n}_{{}}")).stored
        maps.append(source)
    return maps
