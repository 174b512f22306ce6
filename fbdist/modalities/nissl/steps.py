"""The stages of a Nissl job, in order."""

from fbdist.engine.plan import Plan
from fbdist.geometry.box import Shape
from fbdist.job.nissl import Nissl
from fbdist.methods.nissl.tissue import PATCH_UM
from fbdist.modalities.nissl.figures import Figures
from fbdist.modalities.nissl.method import NisslMethod
from fbdist.modalities.nissl.series import plan_sections
from fbdist.modalities.nissl.slide import Slide
from fbdist.modalities.nissl.survey import Cells, Overview, Stains
from fbdist.modalities.nissl.tiles import Tiles, TileTable, WhiteMatter
from fbdist.modalities.nissl.tracking import plan_tile_tracking
from fbdist.stages.orientation.directions import Directions
from fbdist.stages.orientation.normalisation import FindNormalisation
from fbdist.stages.regions.planner import region_parts
from fbdist.stages.regions.shapes import Combined

_TILE_UM, _LEAST_TILE_PIXELS = 200.0, 4
#: Filters outside this range are refused, as they are almost surely a slip of units.
_LEAST_RHO_PIXELS, _MOST_SCALE_PIXELS = 0.5, 256


def plan_method(plan: Plan, settings: Nissl) -> NisslMethod:
    slide = _plan_slide(plan, settings)
    normalisation = plan.add(FindNormalisation(slide.volume, plan.folder.note("levels"))).note
    stains = plan.add(Stains(plan, slide, plan.add(Overview(plan, slide)).layer, settings.cells))
    places = list(region_parts(plan, plan.job.mask, "mask").values())
    cells = plan.add(Cells(plan, stains, settings.tissue == "auto", Combined(places) if places else None))
    method = NisslMethod(slide, cells.layer, normalisation, settings.sigma.um(plan.grid))
    plan.facts |= {"sigma_vox": (0, *method.scale.sigma_vox[1:]), "rho_vox": (0, *slide.rho_vox)}
    return method


def plan_products(plan: Plan, settings: Nissl, directions: Directions) -> None:
    slide = next(stage.slide for stage in plan.stages if isinstance(stage, Cells))
    automatic = settings.white_matter == "auto" or not (settings.white_matter or plan.job.mask.path)
    plan.add(Tiles(plan, slide, directions))
    plan.add(WhiteMatter(plan, slide, automatic))
    plan.add(TileTable(plan, slide))
    plan.add(Figures(plan, slide))
    if plan.job.tracking:
        plan_tile_tracking(plan, slide, plan.job.tracking, automatic)


def _plan_slide(plan: Plan, settings: Nissl) -> Slide:
    volume, sizes, names = plan_sections(plan)
    grid = volume.grid
    for key, least in (("sigma", 0), ("rho", _LEAST_RHO_PIXELS)):
        pixels = getattr(settings, key).um(grid) / min(grid.voxel_um[1:])
        if not least <= pixels <= _MOST_SCALE_PIXELS:
            found = f"is {pixels:,.3g} pixels, and must be {least} to {_MOST_SCALE_PIXELS}"
            raise plan.error(f"orientation.{key}", f"{found}. Check its unit and input.voxel_size.")

    def square(side_um: float) -> Shape:
        return 1, *grid.whole_voxels(side_um)[1:]

    tile = square(plan.job.fod.cell.um(grid) if plan.job.fod else _TILE_UM)
    if min(tile[1:]) < _LEAST_TILE_PIXELS:
        message = f"a tile is under {_LEAST_TILE_PIXELS} pixels wide. Give a larger cell, or a finer slide."
        raise plan.error("fod.cell", message)
    return Slide(volume, sizes, names, tile, square(PATCH_UM), settings.rho.um(grid))
