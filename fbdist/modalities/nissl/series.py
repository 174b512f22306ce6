"""Opening the sections, and finding which part of the volume each one fills."""

import math
from typing import Any

from fbdist.files.location import Location
from fbdist.formats.scan import Scan
from fbdist.formats.sections import SectionSeries
from fbdist.geometry.box import ceil_div
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.placing import placed_grid
from fbdist.stages.ingest.planner import open_input, plan_volume
from fbdist.stages.sections.alignment import skipped_sections
from fbdist.storage.volume import Volume

#: How far downsampling carries the padding into a section, in the new pixels.
_DOWNSAMPLING_REACH = 2


def plan_sections(draft: Draft) -> tuple[Volume, list[tuple[int, int]], list[str]]:
    """The volume, and the rows and columns and the file of each of its sections."""
    given, opened = draft.job.input, {}

    def opener(location: Location, **options: Any) -> Scan:
        opened[location] = open_input(draft, location, **options)
        return opened[location]

    volume = plan_volume(draft, opener)
    grid, series = volume.grid, opened.get(given.path) if given.path else None
    if not isinstance(series, SectionSeries):
        return volume, [grid.shape[1:]] * grid.shape[0], [""] * grid.shape[0]
    if given.sections and grid.shape[0] > 1:
        first = skipped_sections(draft, grid.origin_um[0])
        return volume, [grid.shape[1:]] * grid.shape[0], series.names[first : first + grid.shape[0]]
    whole = placed_grid(draft, series, given.voxel_size)
    box = given.crop.voxels(whole) if given.crop else whole.box

    def length(pixels: int, axis: int) -> int:
        if pixels >= box.stop[axis]:
            return grid.shape[axis]
        # Filters blend the padding into a dark rim, which would pass for a row of cells.
        factor = round(grid.voxel_um[axis] / whole.voxel_um[axis])
        rim = math.ceil(4 * given.denoise.um(grid) / grid.voxel_um[axis]) if given.denoise else 0
        return max(1, ceil_div(pixels - box.start[axis], factor) - rim - _DOWNSAMPLING_REACH * (factor > 1))

    sizes = [(length(rows, 1), length(columns, 2)) for rows, columns in series.sizes[box.slices[0]]]
    return volume, sizes, series.names[box.slices[0]]
