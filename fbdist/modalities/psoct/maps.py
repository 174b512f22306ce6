"""A view's two en-face maps, from any source, and the stage that stores those that are slow to read."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from fbdist.engine.plan import worker_bytes
from fbdist.engine.stage import BlockStage, Item
from fbdist.geometry.box import Box, Shape, round_up
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling
from fbdist.methods.psoct.conventions import Convention
from fbdist.methods.simd import Floats
from fbdist.modalities.maps.series import MapSeries
from fbdist.runtime.protocol import TASKS_PER_WORKER
from fbdist.stages.draft import Draft
from fbdist.storage.layer import Encoding, Layer, write_together
from fbdist.storage.tally import Tally

#: Apparent birefringence, and degrees from the view's 0° toward its 90°. NaN where nothing was measured.
EnFace = tuple[Floats, Floats]
_MOST_TASK_BYTES = 192 * 2**20


class Maps(Protocol):
    shape: Shape
    reads: Sequence[Item]
    settings: Any
    #: The memory that reading takes for each pixel.
    pixel_bytes: int
    #: And beside that, for files that are decoded in larger pieces than are asked for.
    decoding_bytes: int

    def read(self, box: Box) -> EnFace: ...


class FileMaps:
    pixel_bytes = 48

    def __init__(self, birefringence: MapSeries, orientation: MapSeries, convention: Convention) -> None:
        self.birefringence, self.orientation, self.convention = birefringence, orientation, convention
        self.shape = birefringence.shape
        self.decoding_bytes = max(birefringence.decoding_bytes, orientation.decoding_bytes)
        self.reads: Sequence[Item] = [*birefringence.sources, *orientation.sources]
        self.settings: Any = [birefringence.settings, orientation.settings, vars(convention)]

    def read(self, box: Box) -> EnFace:
        strength = self.birefringence.read(box).astype(np.float32, copy=False)
        return strength, self.convention.degrees(self.orientation.read(box))


class StoredMaps:
    pixel_bytes, decoding_bytes = 16, 0
    settings: Any = None

    def __init__(self, birefringence: Layer, angle: Layer) -> None:
        self.layers, self.shape = (birefringence, angle), angle.grid.shape
        self.reads: Sequence[Item] = self.layers

    def read(self, box: Box) -> EnFace:
        return self.layers[0].read(box), self.layers[1].read(box)


class StoreMaps(BlockStage):
    """Files store sections row by row, so a task takes a band of whole rows if that fits in memory."""

    def __init__(self, draft: Draft, name: str, source: Maps, layer_name: str) -> None:
        """`layer_name` has {} in place of the quantity."""
        self.name, self.source = name, source
        grid = Grid(source.shape, draft.grid.voxel_um, draft.grid.origin_um, draft.grid.rotation)
        self.stored = StoredMaps(
            draft.folder.layer(layer_name.format("birefringence"), grid, Encoding("float32")),
            draft.folder.layer(layer_name.format("angle"), grid, Encoding("float32", kind="angle")),
        )
        self.reads, self.writes, self.settings = source.reads, self.stored.layers, source.settings
        room = (
            draft.job.execution.memory_per_worker - worker_bytes(source.decoding_bytes)
        ) // TASKS_PER_WORKER
        pixels = min(room, _MOST_TASK_BYTES) // source.pixel_bytes
        _, rows, columns = (round_up(n, 16) for n in source.shape)
        columns = round_up(columns, 256) if columns > 256 else columns
        columns = min(columns, max(1, pixels // 16 // 256) * 256)
        self.tiling = Tiling(source.shape, (1, min(rows, max(1, pixels // columns // 16) * 16), columns))
        self.task_bytes = Box.of(self.tiling.block).size * source.pixel_bytes + source.decoding_bytes

    def process_block(self, box: Box) -> Tally:
        strength, angle = self.source.read(box)
        write_together(box, list(zip(self.stored.layers, (strength, angle), strict=True)))
        return {"measured pixels": int(np.count_nonzero(np.isfinite(strength)))}

    def warnings(self, tally: Tally) -> list[str]:
        if tally["measured pixels"]:
            return []
        return [
            f"{self.name}: no pixel has a value. For depth profiles, check the surface and the depth step."
        ]
