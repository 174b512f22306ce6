"""From `input` to the volume that is analysed.

    chunks → padding → rings → stitching → stripes → sections → downsampling → denoising → volume

A plain scan is cropped first, and a mosaic after stitching. Steps that the job does not ask for cost nothing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from fbdist.engine.together import Together
from fbdist.files.location import Location
from fbdist.formats.cropped import CroppedScan
from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box, Shape, three
from fbdist.geometry.grid import Grid
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.copying import chunked_volume
from fbdist.stages.ingest.filters import Cropped, Denoised, Downsampled, Filter, Floats, Prepare, unstored
from fbdist.stages.ingest.padding import Centre, without_padding
from fbdist.stages.ingest.placing import placed_grid, rotation_centre
from fbdist.stages.modality import Stacking
from fbdist.storage.volume import Volume

Opener = Callable[..., Scan]
_MOST_FILTER_VOX = 256


def plan_volume(draft: Draft, opener: Opener | None = None) -> Volume:
    """Open `input`, set the plan's grid and volume, and give the volume with NaN for its padding."""
    given, opener = draft.job.input, opener or functools.partial(open_input, draft)
    if given.views is not None:
        raise draft.error("input.views", "are for PS-OCT. Set orientation.method to psoct.")
    if given.fields is not None:
        raise draft.error("input.fields", "are ready directions. Set orientation.method to field.")
    if given.path is None:
        from fbdist.stages.ingest.tiles import chunked_tiles, open_tiles, plan_mosaic

        tiles = open_tiles(draft, opener)
        draft.facts["type"], volumes = tiles.scans[0].dtype.name, chunked_tiles(draft, tiles)
        centres = [rotation_centre(draft, volume.grid) for volume in volumes]
        volumes = without_padding(draft, volumes, centres, tiles.grids[0])
        mosaic = plan_mosaic(draft, tiles, _without_rings(draft, volumes, centres))
        return _finish(draft, _mended(draft, Cropped(mosaic, _crop(draft, mosaic.grid))))

    scan = opened = opener(given.path, **given.selection)
    whole = placed_grid(draft, scan, given.voxel_size)
    draft.facts["type"], box, centres = scan.dtype.name, _crop(draft, whole), [rotation_centre(draft, whole)]
    if box != whole.box:
        scan = CroppedScan(scan, box)
    is_changed = bool(given.rings or given.denoise or given.stripes or given.sections) or _factor(
        draft, whole
    ) != (1, 1, 1)
    volume = chunked_volume(draft, "work/scan" if is_changed else "volume", scan, whole.cropped(box))
    volumes = without_padding(draft, [volume], centres, whole)
    if is_changed:
        return _finish(draft, _mended(draft, _without_rings(draft, volumes, centres)[0], opened, box))
    draft.grid, draft.volume, draft.intensity = volume.grid, volume, volumes[0]
    return volumes[0]


def open_input(draft: Draft, location: Location, **options: Any) -> Scan:
    """Serial sections may differ in size, and one that is missing keeps its place."""
    if draft.job.input.sections and draft.job.input.path:
        from fbdist.formats.sections import open_sections

        return open_sections(location, keep_places=True, **options)
    return draft.modality.open(location, **options)


def window_of(draft: Draft, whole: Grid) -> tuple[Box, Shape]:
    """The job's `crop` and `downsample`, for a modality that has no one volume to apply them to."""
    return _crop(draft, whole), _factor(draft, whole)


def _is_flat(draft: Draft, grid: Grid) -> bool:
    return grid.shape[0] == 1 or draft.stacking is not Stacking.VOLUME


def _crop(draft: Draft, whole: Grid) -> Box:
    crop = draft.job.input.crop
    box = crop.voxels(whole) if crop else whole.box
    if not box.size:
        spans = zip("zyx", whole.origin_um, whole.extent_um, whole.shape, strict=True)
        extent = ", ".join(f"{axis} {a:g} to {a + length:g} um ({n} vox)" for axis, a, length, n in spans)
        raise draft.error("input.crop", f"holds no voxel of the scan, which spans {extent}. Move it inside.")
    if crop or _factor(draft, whole) != (1, 1, 1):
        draft.whole_grid = whole
        draft.facts |= {
            "scan_shape": whole.shape,
            "scan_voxel_um": whole.voxel_um,
            "scan_origin_um": whole.origin_um,
        }
    return box


def _factor(draft: Draft, grid: Grid) -> Shape:
    given = draft.job.input.downsample
    if given is None:
        return 1, 1, 1
    if not _is_flat(draft, grid):
        return given.z, given.y, given.x
    if min(given.z, grid.shape[0]) > 1 and not given.z == given.y == given.x:
        warning = "input.downsample.z has no effect, as sections are never merged. Remove it."
        draft.warnings += [warning] * (warning not in draft.warnings)
    return 1, given.y, given.x


def _checked_um(draft: Draft, key: str, length_um: float, grid: Grid) -> float:
    if length_um > _MOST_FILTER_VOX * grid.vox_um:
        raise draft.error(f"input.{key}", f"is over the limit of {_MOST_FILTER_VOX} voxels. Check its unit.")
    return length_um


def _without_rings(draft: Draft, volumes: Sequence[Volume], centres: Sequence[Centre]) -> list[Filter]:
    sources: list[Filter] = [Floats(volume) for volume in volumes]
    if draft.job.input.rings is None:
        return sources
    from fbdist.stages.ingest.rings import MeasureRings, WithoutRings

    grid = volumes[0].grid
    width_um = _checked_um(draft, "rings.width", draft.job.input.rings.width.um(grid), grid)
    parts = [MeasureRings(draft, n, source, centres[n], width_um) for n, source in enumerate(sources)]
    draft.add(Together("rings", parts))
    return [WithoutRings(part) for part in parts]


def _mended(draft: Draft, source: Filter, scan: Scan | None = None, crop: Box | None = None) -> Filter:
    """`source` shows that `crop` of the `scan`, unless it is a mosaic."""
    if stripes := draft.job.input.stripes:
        from fbdist.stages.ingest.stripes import without_stripes

        source = without_stripes(draft, source, stripes, _is_flat(draft, source.grid))
    if draft.job.input.sections:
        from fbdist.stages.sections.images import aligned_images

        source = aligned_images(draft, source, scan, crop)
    return source


def _finish(draft: Draft, source: Filter) -> Volume:
    is_flat = _is_flat(draft, source.grid)
    if (factor := _factor(draft, source.grid)) != (1, 1, 1):
        source = Downsampled(source, factor)
    if denoise := draft.job.input.denoise:
        sigma_um = _checked_um(draft, "denoise", denoise.um(source.grid), source.grid)
        z, y, x = three(round(sigma_um / side, 9) for side in source.grid.voxel_um)
        source = Denoised(source, (0.0 if is_flat else z, y, x))
    draft.grid = source.grid
    given = draft.job.input
    # A result that holds the copy already goes on with it, and keeps all that was made from it.
    is_stored = given.store or given.tiles or given.sections or factor != (1, 1, 1)
    if is_stored or draft.folder.record_location(Prepare.name).exists():
        draft.volume = draft.intensity = draft.add(Prepare(draft, source, is_flat)).target
    else:
        draft.volume = draft.intensity = unstored(draft, source)
    return draft.volume
