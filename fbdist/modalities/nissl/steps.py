"""The stages of a Nissl job, in order."""

from fbdist.geometry.box import Shape
from fbdist.job.nissl import Nissl
from fbdist.methods.nissl.tissue import PATCH_UM
from fbdist.methods.tensor.filters import Scale
from fbdist.modalities.nissl.figures import Figures
from fbdist.modalities.nissl.method import NisslMethod
from fbdist.modalities.nissl.noise import ChooseSigma
from fbdist.modalities.nissl.pooling import PoolRegions, TileMixtures
from fbdist.modalities.nissl.series import plan_sections
from fbdist.modalities.nissl.slide import Slide
from fbdist.modalities.nissl.survey import Cells, Overview, Stains
from fbdist.modalities.nissl.tiles import Tiles, TileTable, WhiteMatter
from fbdist.modalities.nissl.tracking import plan_tile_tracking
from fbdist.modalities.nissl.volume import NisslVolumeMethod
from fbdist.stages.draft import Draft
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.orientation.normalisation import FindNormalisation
from fbdist.stages.regions.planner import region_parts
from fbdist.stages.regions.shapes import Combined
from fbdist.stages.sources import TrackerChoice
from fbdist.storage.note import Note

_TILE_UM, _LEAST_TILE_PIXELS = 200.0, 4
#: Filters outside this range are refused, as they are almost surely a slip of units.
_LEAST_RHO_PIXELS, _MOST_SCALE_PIXELS = 0.5, 256


def plan_method(draft: Draft, settings: Nissl) -> NisslMethod | NisslVolumeMethod:
    if settings.dimensions == 3 and not draft.job.input.sections:
        raise draft.error("orientation.dimensions", "3 needs sections in register. Add input.sections: true.")
    slide = _plan_slide(draft, settings)
    normalisation = draft.add(FindNormalisation(slide.volume, draft.folder.note("levels"))).note
    stains = draft.add(Stains(draft, slide, draft.add(Overview(draft, slide)).layer, settings.cells))
    places = list(region_parts(draft, draft.job.mask, "mask").values())
    cells = draft.add(Cells(draft, stains, settings.tissue == "auto", Combined(places) if places else None))
    if settings.dimensions == 3:
        return _plan_volume_method(draft, settings, cells, normalisation)
    if settings.sigma is None:
        method = NisslMethod(cells, normalisation, draft.add(ChooseSigma(draft, slide)).note)
    else:
        method = NisslMethod(cells, normalisation, settings.sigma.um(draft.grid))
    sigma_vox = (0, 0) if settings.sigma is None else method.scale.sigma_vox[1:]
    draft.facts |= {"sigma_vox": (0, *sigma_vox), "rho_vox": (0, *slide.rho_vox)}
    return method


def _plan_volume_method(
    draft: Draft, settings: Nissl, cells: Cells, normalisation: Note
) -> NisslVolumeMethod:
    grid, given = draft.grid, draft.job.input.voxel_size
    if grid.shape[0] < 3 or not (given and given.z):
        raise draft.error(
            "orientation.dimensions",
            "3 needs three sections or more, and their distance as input.voxel_size.z.",
        )
    scale = Scale(*settings.scales_um(grid), grid.voxel_um)
    if max(scale.rho_vox) > _MOST_SCALE_PIXELS:
        found = f"3 needs a ρ of {max(scale.rho_vox):,.0f} pixels, over the limit of {_MOST_SCALE_PIXELS}"
        raise draft.error("orientation.dimensions", f"{found}. Set input.downsample.")
    if scale.sigma < 0.5 * grid.voxel_um[0]:
        draft.warnings.append(
            "orientation.sigma is under half the distance between sections, which draws directions toward z."
        )
    finds_white = settings.finds_white_matter(draft.job.mask.path is not None)
    white = draft.add(WhiteMatter(draft, cells, True)).layer if finds_white else None
    draft.facts |= {"sigma_vox": scale.sigma_vox, "rho_vox": scale.rho_vox}
    return NisslVolumeMethod(cells, white, normalisation, scale)


def plan_products(
    draft: Draft, method: NisslMethod | NisslVolumeMethod, directions: Directions
) -> TrackerChoice | None:
    if isinstance(method, NisslVolumeMethod):
        return None
    job, slide, cells = draft.job, method.slide, method.survey
    assert isinstance(job.orientation, Nissl)
    automatic = job.orientation.finds_white_matter(job.mask.path is not None)
    measures = draft.add(Tiles(draft, slide, directions)).layers
    white = draft.add(WhiteMatter(draft, cells, automatic)).layer
    draft.add(TileTable(draft, cells, white, measures))
    draft.add(Figures(draft, cells, white, measures, directions))
    if job.orientation.mixtures:
        draft.add(TileMixtures(draft, measures))
    if job.regions:
        draft.add(PoolRegions(draft, white, measures))
    return (
        plan_tile_tracking(draft, cells, white, measures, job.tracking, automatic) if job.tracking else None
    )


def _plan_slide(draft: Draft, settings: Nissl) -> Slide:
    volume, sizes, names = plan_sections(draft)
    grid = volume.grid
    for key, least in (("sigma", 0), ("rho", _LEAST_RHO_PIXELS)):
        pixels = given.um(grid) / min(grid.voxel_um[1:]) if (given := getattr(settings, key)) else 0
        if not least <= pixels <= _MOST_SCALE_PIXELS:
            found = f"is {pixels:,.3g} pixels, and must be {least} to {_MOST_SCALE_PIXELS}"
            raise draft.error(f"orientation.{key}", f"{found}. Check its unit and input.voxel_size.")

    def square(side_um: float) -> Shape:
        return 1, *grid.whole_voxels(side_um)[1:]

    tile = square(draft.job.fod.cell.um(grid) if draft.job.fod else _TILE_UM)
    if min(tile[1:]) < _LEAST_TILE_PIXELS:
        message = f"a tile is under {_LEAST_TILE_PIXELS} pixels wide. Give a larger cell, or a finer slide."
        raise draft.error("fod.cell", message)
    return Slide(volume, sizes, names, tile, square(PATCH_UM), settings.rho.um(grid))
