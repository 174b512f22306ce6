"""From `input` to the volume that is analysed.

    scan or tiles → chunks → padding → rings → stitching → downsampling → denoising → volume

A plain scan is cropped first, and a mosaic after stitching. Steps that the job does not ask for cost nothing.
"""

from collections.abc import Callable, Sequence

from fbdist.engine.plan import Plan
from fbdist.engine.together import Together
from fbdist.formats.cropped import CroppedScan
from fbdist.formats.readers import open_scan
from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.stages.ingest.copying import Ingest, chunked_volume
from fbdist.stages.ingest.filters import Cropped, Denoised, Downsampled, Filter, Floats, Prepare
from fbdist.stages.ingest.padding import Centre, without_padding
from fbdist.stages.ingest.placing import placed_grid, rotation_centre
from fbdist.stages.ingest.tiles import chunked_tiles, open_tiles, plan_mosaic
from fbdist.storage.volume import Volume

__all__ = ["Ingest", "chunked_volume", "plan_volume", "scan_grid"]
Opener = Callable[..., Scan]
_MOST_FILTER_VOX = 256


def scan_grid(plan: Plan, opener: Opener = open_scan) -> Grid:
    """The grid of the whole scan, before cropping and downsampling; of a mosaic, by its given offsets."""
    given = plan.job.input
    if given.path is None:
        return open_tiles(plan, opener).grid
    return placed_grid(plan, opener(given.path, **given.selection), given.voxel_size)


def plan_volume(plan: Plan, opener: Opener = open_scan) -> Volume:
    """Open `input`, set the plan's grid and volume, and give the volume with NaN for its padding."""
    given = plan.job.input
    if given.views is not None:
        raise plan.error("input.views", "are for PS-OCT. Set orientation.method to psoct.")
    if given.path is None:
        tiles = open_tiles(plan, opener)
        plan.facts["type"], volumes = tiles.scans[0].dtype.name, chunked_tiles(plan, tiles)
        centres = [rotation_centre(plan, volume.grid) for volume in volumes]
        volumes = without_padding(plan, volumes, centres, tiles.grids[0])
        mosaic = plan_mosaic(plan, tiles, _without_rings(plan, volumes, centres))
        return _finish(plan, Cropped(mosaic, _crop(plan, mosaic.grid)))

    scan = opener(given.path, **given.selection)
    whole = placed_grid(plan, scan, given.voxel_size)
    plan.facts["type"], box, centres = scan.dtype.name, _crop(plan, whole), [rotation_centre(plan, whole)]
    if box != whole.box:
        scan = CroppedScan(scan, box)
    is_changed = bool(given.rings or given.denoise) or _factor(plan, whole) != (1, 1, 1)
    volume = chunked_volume(plan, "work/scan" if is_changed else "volume", scan, whole.cropped(box))
    volumes = without_padding(plan, [volume], centres, whole)
    if is_changed:
        return _finish(plan, _without_rings(plan, volumes, centres)[0])
    plan.grid, plan.volume = volume.grid, volume
    return volumes[0]


def _is_flat(plan: Plan, grid: Grid) -> bool:
    return grid.shape[0] == 1 or plan.job.orientation.method == "nissl"


def _crop(plan: Plan, whole: Grid) -> Box:
    crop = plan.job.input.crop
    box = crop.voxels(whole) if crop else whole.box
    if not box.size:
        spans = zip("zyx", whole.origin_um, whole.extent_um, whole.shape, strict=True)
        extent = ", ".join(f"{axis} {a:g} to {a + length:g} um ({n} vox)" for axis, a, length, n in spans)
        raise plan.error("input.crop", f"holds no voxel of the scan, which spans {extent}. Move it inside.")
    if crop or _factor(plan, whole) != (1, 1, 1):
        plan.facts |= {
            "scan_shape": whole.shape,
            "scan_voxel_um": whole.voxel_um,
            "scan_origin_um": whole.origin_um,
        }
    return box


def _factor(plan: Plan, grid: Grid) -> Shape:
    given = plan.job.input.downsample
    return (1 if _is_flat(plan, grid) else given.z, given.y, given.x) if given else (1, 1, 1)


def _checked_um(plan: Plan, key: str, length_um: float, grid: Grid) -> float:
    if length_um > _MOST_FILTER_VOX * grid.vox_um:
        raise plan.error(f"input.{key}", f"is over the limit of {_MOST_FILTER_VOX} voxels. Check its unit.")
    return length_um


def _without_rings(plan: Plan, volumes: Sequence[Volume], centres: Sequence[Centre]) -> list[Filter]:
    sources: list[Filter] = [Floats(volume) for volume in volumes]
    if plan.job.input.rings is None:
        return sources
    from fbdist.stages.ingest.rings import MeasureRings, WithoutRings

    grid = volumes[0].grid
    width_um = _checked_um(plan, "rings.width", plan.job.input.rings.width.um(grid), grid)
    parts = [MeasureRings(plan, n, source, centres[n], width_um) for n, source in enumerate(sources)]
    plan.add(Together("rings", parts))
    return [WithoutRings(part) for part in parts]


def _finish(plan: Plan, source: Filter) -> Volume:
    is_flat = _is_flat(plan, source.grid)
    if (factor := _factor(plan, source.grid)) != (1, 1, 1):
        source = Downsampled(source, factor)
    if denoise := plan.job.input.denoise:
        sigma_um = _checked_um(plan, "denoise", denoise.um(source.grid), source.grid)
        z, y, x = three(round(sigma_um / side, 9) for side in source.grid.voxel_um)
        source = Denoised(source, (0.0 if is_flat else z, y, x))
    plan.grid, plan.volume = source.grid, plan.add(Prepare(plan, source, is_flat)).target
    return plan.volume
