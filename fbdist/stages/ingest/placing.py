"""The grid of a scan or a tile, from the job and the file."""

from fbdist.formats.scan import Scan
from fbdist.geometry.grid import Grid
from fbdist.job.source import VoxelSize
from fbdist.stages.draft import Draft
from fbdist.stages.ingest.padding import Centre


def placed_grid(draft: Draft, scan: Scan, given: VoxelSize | None, key: str = "input.voxel_size") -> Grid:
    if given is None:
        if scan.stated is None:
            pixel = scan.stated_pixel_um
            example = "{{z: 3 um, y: {:g} um, x: {:g} um}}".format(*pixel) if pixel else "1.2 um"
            message = (
                f'is missing, and {scan.location} {scan.unplaced}. Add it, as in "voxel_size: {example}".'
            )
            raise draft.error(key, message)
        return scan.stated
    if given.z is None and scan.shape[0] > 1:
        raise draft.error(
            key, f"lacks z, and {scan.location} has {scan.shape[0]} slices. Add their distance."
        )
    return scan.with_voxels(given.um)


def rotation_centre(draft: Draft, grid: Grid) -> Centre:
    """Where the rotation axis meets the slices of a whole scan."""
    axis = draft.job.input.rotation_axis
    index = axis.point.index(grid) if axis else [(n - 1) / 2 for n in grid.shape]
    if max(abs(i) / n for i, n in zip(index[1:], grid.shape[1:], strict=True)) > 4:
        raise draft.error("input.rotation_axis", "lies far outside the scan. Check its unit.")
    x, y, _ = grid.points_um(index[::-1]).tolist()
    return y, x
