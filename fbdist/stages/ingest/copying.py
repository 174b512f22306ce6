"""Copying a scan that has no chunks into a layer, reading each of its bytes once."""

import math
import threading
from contextlib import nullcontext
from typing import Any

from fbdist.engine.stage import BlockStage, Item
from fbdist.files.overlap import waiting
from fbdist.formats.packed import checked_afterwards
from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box, Shape, ceil_div, round_up, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.runtime.protocol import IDLE_WORKER_BYTES, TASKS_PER_WORKER
from fbdist.stages.draft import Draft
from fbdist.stages.sources import PlacedScan
from fbdist.storage.layer import Encoding, Layer
from fbdist.storage.volume import Volume

#: A task reads about this much, from at most this many slices.
_BAND_BYTES, _BAND_DEPTH = 32 * 2**20, 32
#: A file up to this size is read through before the result's last copy goes, as it may prove damaged.
_VETTED_BYTES = 2**31
_UNIT, _TILE_COLUMNS = 64, 2048
#: Held by a task that decodes something too large for a worker to hold twice.
_decoding = threading.Lock()


class Ingest(BlockStage):
    """A task takes whole rows, strips, tiles or images, whichever the file decodes as one."""

    def __init__(self, name: str, source: PlacedScan, target: Layer, band_bytes: int = _BAND_BYTES) -> None:
        self.name, self.source, self.target = name, source, target
        self.reads, self.writes = [source], [target]
        self.may_refuse = target.nbytes <= _VETTED_BYTES
        scan, size = source.scan, source.dtype.itemsize
        self.bands = Tiling(scan.shape, _band(scan, band_bytes // size))
        self.tiling = Tiling(scan.shape, scan.shape) if scan.sequential else self.bands
        self.stored = _stored_block(self.bands, band_bytes // size)
        band, grain = Box.of(self.bands.block).clipped(source.grid.box).size, math.prod(scan.grain)
        reading = size * (max(band, grain) * scan.inflation + (band if band < grain else 0))
        self.task_bytes = reading + scan.overhead + 3 * size * math.prod(self.stored)
        self.alone = scan.sequential or reading > 8 * band_bytes
        self.may_group = self.stored == self.tiling.block and not self.alone
        if self.alone:
            self.task_bytes = ceil_div(self.task_bytes, TASKS_PER_WORKER)

    @property
    def layout(self) -> Any:
        return [super().layout, list(self.stored)]

    def create(self) -> None:
        self.target.create(self.stored, self.group)

    def process(self, payload: int) -> None:
        if not self.alone:
            super().process(payload)
            return
        with waiting():
            _decoding.acquire()
        try:
            with checked_afterwards() if self.source.scan.sequential else nullcontext():
                for box in self.bands if self.source.scan.sequential else [self.tiling[payload]]:
                    self.process_block(box)
        finally:
            _decoding.release()

    def writes_in_blocks(self, layer: Item, block: Shape, group: Shape) -> bool:
        return self.may_group and super().writes_in_blocks(layer, block, group)

    def process_block(self, box: Box) -> None:
        voxels = self.source.read(box)
        for part in Tiling(box.shape, self.stored):
            self.target.write(
                part.relative_to(Box(three(-a for a in box.start), box.stop)), voxels[part.slices]
            )


def _multiple(grain: int, length: int) -> int:
    """The least extent that holds whole grains, and divides into chunks if that costs little."""
    even = math.lcm(grain, _UNIT)
    least = even if even <= 8 * _UNIT else round_up(_UNIT, grain)
    return round_up(length, _UNIT) if least >= length else least


def _band(scan: Scan, voxels: int) -> Shape:
    (depth, rows, columns), grain = scan.shape, scan.grain
    tallest = _multiple(rows, rows)
    high, wide = tallest if scan.sequential else _multiple(grain[1], rows), _multiple(columns, columns)
    if 1 < grain[2] < columns:
        tile = _multiple(grain[2], columns)
        wide = min(wide, tile * max(1, _TILE_COLUMNS // tile))
    deep = 1 if scan.flat else _BAND_DEPTH
    while deep > 1 and deep * high * wide > 2 * voxels:
        deep //= 2
    deep = min(round_up(deep, grain[0]), depth)
    if deep == 1:  # The rows of one slice follow each other in a stream too.
        high = _multiple(grain[1], rows)
    if deep * tallest * wide <= 2 * voxels:  # Whole slices, so that no file is opened twice.
        return deep, tallest, wide
    return deep, min(high * max(1, voxels // (deep * high * wide)), tallest), wide


def _stored_block(bands: Tiling, voxels: int) -> Shape:
    """The band; or, if it is large, less along the axes that it spans whole."""
    block = list(bands.block)
    whole = [axis for axis in range(3) if bands.counts[axis] == 1]
    while (
        math.prod(block) > 2 * voxels and whole and block[axis := max(whole, key=block.__getitem__)] > _UNIT
    ):
        block[axis] = ceil_div(block[axis], 2 * _UNIT) * _UNIT
    return three(block)


def copy_stage(draft: Draft, stage: str, layer: str, scan: Scan, grid: Grid) -> Ingest:
    room = (draft.job.execution.memory_per_worker - IDLE_WORKER_BYTES) // TASKS_PER_WORKER
    band_bytes = max(2**20, min(_BAND_BYTES, room // (2 * scan.inflation + 7)))
    target = draft.folder.layer(layer, grid, Encoding(scan.dtype.name))
    return Ingest(stage, PlacedScan(scan, grid), target, band_bytes)


def chunked_volume(draft: Draft, name: str, scan: Scan, grid: Grid) -> Volume:
    """The scan itself if it is chunked, or else its copy in the layer `name`."""
    draft.warnings += scan.warnings
    if scan.chunked:
        return PlacedScan(scan, grid)
    stage = "ingest" if name in ("volume", "work/scan") else f"ingest_{name.removeprefix('work/')}"
    return draft.add(copy_stage(draft, stage, name, scan, grid)).target
