"""Files for other tools, streamed from the store, in world millimetres."""

from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fbdist.files import chunked
from fbdist.files.location import Location
from fbdist.formats import trk
from fbdist.formats.nifti_writer import write_nifti
from fbdist.formats.tck import write_tck
from fbdist.formats.tractogram import Tractogram
from fbdist.formats.trx import write_trx
from fbdist.geometry.tiling import Tiling
from fbdist.methods import harmonics
from fbdist.stages.plan import Plan
from fbdist.stages.stage import Stage
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import PIECE_POINTS, StreamlineStore

STREAMLINE_WRITERS: dict[str, Callable[[IO[bytes], Tractogram], None]] = {
    "tck": write_tck,
    "trk": trk.write_trk,
    "trx": write_trx,
}
#: The layers that `exports: [nifti]` writes, where the job makes them.
NIFTI_LAYERS = ("fod", "density", "fa")
_SLAB_VALUES = 2**22


class ExportImage(Stage):
    task_bytes = 12 * _SLAB_VALUES

    def __init__(self, layer: Layer, target: Location) -> None:
        self.name, self.layer, self.target = f"export_{layer.name}", layer, target
        self.reads, self.writes = [layer], [target]

    def process(self, payload: int) -> None:
        with self.target.writing() as file:
            write_nifti(file, self.layer.grid, self.layer.encoding.channels, self._pieces())

    def _pieces(self) -> Iterator[NDArray[Any]]:
        layer = self.layer
        if layer.encoding.channels is None:
            yield from (layer.values(box) for box in _slabs(layer, 1))
            return
        for weights in _to_world(layer):
            used = np.flatnonzero(weights)
            channels = slice(used[0], used[-1] + 1)
            for box in _slabs(layer, channels.stop - channels.start):
                values = layer.decoded(chunked.wait(layer.array[(channels, *box.slices)].read()))
                yield sum(
                    (np.float32(weights[c]) * values[c - used[0]] for c in used), np.zeros(1, np.float32)
                )


def _to_world(layer: Layer) -> NDArray[np.float64]:
    """How channels mix on the way to the world frame, in which other tools read directions and FODs."""
    rotation, channels = np.array(layer.grid.rotation), layer.encoding.channels or 1
    if layer.encoding.kind == "harmonics":
        return harmonics.rotation_matrix(rotation, harmonics.lmax_of(channels))
    return np.kron(np.eye(channels // 3), rotation) if layer.encoding.kind == "axis" else np.eye(channels)


def _slabs(layer: Layer, channels: int) -> Tiling:
    """Boxes that follow each other in the file: whole slices if they fit, or else whole rows."""
    _, rows, columns = shape = layer.grid.shape
    fitting = max(1, _SLAB_VALUES // (columns * channels))
    return Tiling(shape, (max(1, fitting // rows), min(rows, fitting), columns))


class ExportStreamlines(Stage):
    task_bytes = 4 * 12 * PIECE_POINTS

    def __init__(self, store: StreamlineStore, format: str, target: Location) -> None:
        self.name, self.store, self.format, self.target = f"export_{format}", store, format, target
        self.reads, self.writes = [store], [target]

    def process(self, payload: int) -> None:
        store = self.store
        count, points = store.totals.sum(0).tolist()
        with self.target.writing() as file:
            STREAMLINE_WRITERS[self.format](
                file, Tractogram(store.grid, count, points, store.pieces, store.to_world_mm)
            )


def plan_exports(plan: Plan) -> None:
    folder = plan.folder / "exports"
    for format in dict.fromkeys(plan.job.exports):
        if format == "nifti":
            for name in filter(plan.layers.__contains__, NIFTI_LAYERS):
                plan.add(ExportImage(plan.layers[name], folder / f"{name}.nii.gz"))
        elif plan.streamlines is None:
            plan.warnings.append(f"exports: {format} is skipped, as the job has no tracking section.")
        elif format == "trk" and max(plan.grid.shape) > trk.MOST_VOXELS:
            raise plan.error(
                "exports", f"TRK cannot describe over {trk.MOST_VOXELS:,} voxels a side. Use tck."
            )
        else:
            plan.add(ExportStreamlines(plan.streamlines, format, folder / f"streamlines.{format}"))
