"""Files for other tools, streamed from the store, in world millimetres."""

from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

from fbdist.engine.plan import Plan
from fbdist.engine.stage import Stage
from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.streams import sink
from fbdist.files.tables import write_table
from fbdist.formats import trk
from fbdist.formats.nifti_writer import NIFTI1_MOST
from fbdist.formats.tck import write_tck
from fbdist.formats.tractogram import Column, Tractogram
from fbdist.formats.trx import write_trx
from fbdist.stages.analysis.selection import Selection
from fbdist.stages.export import images
from fbdist.storage.contents import CHECKSUM, Summing
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import PIECE_POINTS, StreamlineStore
from fbdist.storage.tally import Tally
from fbdist.storage.values import StreamlineValues

STREAMLINE_WRITERS: dict[str, Callable[[IO[bytes], Tractogram], None]] = {
    "tck": write_tck,
    "trk": trk.write_trk,
    "trx": write_trx,
}
#: The layers that `exports: [nifti]` writes, where the job makes them.
NIFTI_LAYERS = (
    "fod",
    "density",
    "fa",
    "scale",
    "fod_peaks",
    "odi",
    "da",
    "multiple_pathways",
    "track_density",
)
_TRK_LIMIT = f"TRK cannot describe over {trk.MOST_VOXELS:,} voxels a side. Use tck or trx."


def format_notes(layer_shape: Iterable[int], target: Location) -> list[str]:
    if max(layer_shape) <= NIFTI1_MOST:
        return []
    return [f"{target.name} is NIfTI-2, as NIfTI-1 holds at most {NIFTI1_MOST:,} voxels a side"]


def columns_of(selection: Selection, values: Iterable[StreamlineValues]) -> dict[str, Column]:
    return {
        ("in_" if each.kind == "regions" else "") + name: selection.column(each, name)
        for each in sorted(values, key=lambda each: each.kind)
        for name in each.names
    }


def write_streamlines(
    selection: Selection, columns: dict[str, Column], format: str, target: Location
) -> int | None:
    """TRX takes the points and the columns, CSV just the columns, and the others just the points.

    Gives the checksum of a file with points, which is too large to be read again for it.
    """
    if format == "csv":
        write_table(target, ["index", *columns], _rows(selection, columns))
        return None
    if format == "trk" and max(selection.store.grid.shape) > trk.MOST_VOXELS:
        raise InputError(f"{target}: {_TRK_LIMIT}")
    with target.writing() as file:
        summing = Summing(file)
        STREAMLINE_WRITERS[format](sink(summing.accept), selection.tractogram(columns))
    return summing.checksum


def _rows(selection: Selection, columns: dict[str, Column]) -> Iterator[tuple[Any, ...]]:
    indices = (selection.store.firsts[batch] + ranks for batch, ranks in selection.batches())
    for pieces in zip(indices, *(column.pieces() for column in columns.values()), strict=True):
        # NumPy prints a float32 with the digits that it has, and `tolist` would make up more.
        yield from zip(
            *(piece if piece.dtype.kind == "f" else piece.tolist() for piece in pieces), strict=True
        )


class ExportImage(Stage):
    task_bytes = images.WORKING_BYTES

    def __init__(self, layer: Layer, target: Location) -> None:
        self.name, self.layer, self.target = f"export_{layer.name}", layer, target
        self.reads, self.writes = [layer], [target]

    def process(self, payload: int) -> None:
        images.write_image(self.layer, self.target)

    def findings(self, tally: Tally) -> list[str]:
        return format_notes(self.layer.grid.shape, self.target)


class ExportStreamlines(Stage):
    task_bytes = 4 * 12 * PIECE_POINTS

    def __init__(
        self, store: StreamlineStore, format: str, target: Location, values: Iterable[StreamlineValues] = ()
    ) -> None:
        self.store, self.format, self.target = store, format, target
        self.name = f"export_{format}" if store.name == "streamlines" else f"export_{store.name}_{format}"
        self.values = list(values) if format in ("trx", "csv") else []
        self.reads, self.writes = [store, *self.values], [target]

    def process(self, payload: int) -> Tally:
        everything = Selection(self.store)
        checksum = write_streamlines(
            everything, columns_of(everything, self.values), self.format, self.target
        )
        return {} if checksum is None else {CHECKSUM: checksum}


def _written(plan: Plan) -> list[Any]:
    return [item for stage in plan.stages for item in stage.writes]


def planned_values(plan: Plan, store: StreamlineStore) -> list[StreamlineValues]:
    return [item for item in _written(plan) if isinstance(item, StreamlineValues) and item.store is store]


def plan_exports(plan: Plan) -> None:
    folder, taken = plan.folder / "exports", _written(plan)
    stores = [item for item in taken if isinstance(item, StreamlineStore)]
    for format in dict.fromkeys(plan.job.exports):
        if format == "nifti":
            for name in filter(plan.layers.__contains__, NIFTI_LAYERS):
                plan.add(ExportImage(plan.layers[name], folder / f"{name}.nii.gz"))
            continue
        if not stores:
            plan.warnings.append(f"exports: {format} is skipped, as the job has no tracking section.")
        for store in stores:
            if format == "trk" and max(store.grid.shape) > trk.MOST_VOXELS:
                raise plan.error("exports", _TRK_LIMIT)
            if (target := folder / f"{store.name}.{format}") not in taken:
                plan.add(ExportStreamlines(store, format, target, planned_values(plan, store)))
