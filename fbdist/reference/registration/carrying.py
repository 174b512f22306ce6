"""Carrying a whole result into another space, and exporting it there."""

from fbdist.reference.registration.carry_fods import plan_carry_fods
from fbdist.reference.registration.carry_maps import plan_carry_maps
from fbdist.reference.registration.carry_streamlines import CarryStreamlines
from fbdist.reference.registration.space import Space
from fbdist.stages.draft import Draft
from fbdist.stages.export.files import ExportImage, Tractograms
from fbdist.stages.orientation.directions import Directions
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import StreamlineStore


def plan_carrying(
    draft: Draft,
    space: Space,
    names: list[str] | None,
    maps: dict[str, Layer],
    directions: Directions,
    streamlines: StreamlineStore | None,
) -> Tractograms:
    fods = plan_carry_fods(draft, space, "bin", directions, None)
    for layer in (*fods.layers_written, *plan_carry_maps(draft, space, names, maps).values()):
        draft.add(ExportImage(layer, draft.folder / f"exports/{layer.name}.nii.gz"))
    return {draft.add(CarryStreamlines(draft, space, streamlines)).store: []} if streamlines else {}
