"""Opening the input, and copying it into chunks if it has none."""

from dataclasses import replace

from fbdist.formats.readers import open_scan
from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box, ceil_div
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.stages.plan import Plan
from fbdist.stages.sources import PlacedScan, Volume
from fbdist.stages.stage import BlockStage
from fbdist.storage.layer import Encoding, Layer

_BAND_BYTES = 16 * 2**20
_BAND_DEPTH = 32


class Ingest(BlockStage):
    """Files store slices row by row, so a task takes a band of whole rows from a few slices."""

    def __init__(self, name: str, source: PlacedScan, target: Layer) -> None:
        self.name, self.source, self.target = name, source, target
        self.reads, self.writes = [source], [target]
        depth, rows, columns = source.grid.shape
        depth, columns = min(depth, _BAND_DEPTH), ceil_div(columns, 64) * 64
        band = max(1, _BAND_BYTES // (depth * columns * source.dtype.itemsize) // 64) * 64
        self.tiling = Tiling(source.grid.shape, (depth, min(band, ceil_div(rows, 64) * 64), columns))
        self.task_bytes = 3 * Box.of(self.tiling.block).size * source.dtype.itemsize

    def process_block(self, box: Box) -> None:
        self.target.write(box, self.source.read(box))


def chunked_volume(plan: Plan, name: str, scan: Scan, grid: Grid) -> Volume:
    """The scan itself if it is chunked, or else its copy in the layer `name`."""
    plan.warnings += scan.warnings
    placed = PlacedScan(scan, grid)
    if scan.chunked:
        return placed
    layer = plan.folder.layer(name, grid, Encoding(scan.dtype.name))
    return plan.add(Ingest("ingest" if name == "volume" else f"ingest_{name}", placed, layer)).target


def plan_volume(plan: Plan) -> Volume:
    """Open `input`, and set the plan's grid and volume."""
    given = plan.job.input
    if given.path is None:
        raise plan.error("input.views", "are for PS-OCT. Set orientation.method to psoct.")
    scan = open_scan(given.path)
    if given.voxel_size is not None:
        plan.grid = replace(scan.stated or Grid(scan.shape, (1, 1, 1)), voxel_um=given.voxel_size.um)
    elif scan.stated is not None:
        plan.grid = scan.stated
    else:
        message = f'is missing, and {scan.location} {scan.unplaced}. Add it, as in "voxel_size: 1.2 um".'
        raise plan.error("input.voxel_size", message)
    plan.facts["type"] = scan.dtype.name
    plan.volume = chunked_volume(plan, "volume", scan, plan.grid)
    return plan.volume
