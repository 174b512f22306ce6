"""Files for other tools, streamed from the store, in world millimetres."""

from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, NamedTuple

from fbdist.engine.stage import ResultStage, Stage
from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.streams import sink
from fbdist.files.tables import write_table
from fbdist.formats import trk
from fbdist.formats.nifti_writer import NIFTI1_MOST
from fbdist.formats.tck import write_tck
from fbdist.formats.tractogram import Column, Tractogram
from fbdist.formats.trx import write_trx
from fbdist.formats.vtk import write_vtp
from fbdist.geometry.box import Box
from fbdist.stages.analysis.density import reached_by
from fbdist.stages.analysis.selection import Selection
from fbdist.stages.draft import Draft
from fbdist.stages.export import images
from fbdist.storage.contents import Summing
from fbdist.storage.layer import Layer
from fbdist.storage.streamlines import PIECE_POINTS, StreamlineStore
from fbdist.storage.tally import Tally
from fbdist.storage.values import StreamlineValues

STREAMLINE_WRITERS: dict[str, Callable[[IO[bytes], Tractogram], None]] = {
    "tck": write_tck,
    "trk": trk.write_trk,
    "trx": write_trx,
    "vtp": write_vtp,
}
#: The maps that `exports` writes where the job makes them, beside the modality's own.
EXPORTED_MAPS = (
    "fod",
    "density",
    "fod_peaks",
    "odi",
    "da",
    "multiple_pathways",
    "track_density",
    "weighted_track_density",
)
#: Streamlines, each with the values that they have.
Tractograms = dict[StreamlineStore, list[StreamlineValues]]
_IMAGE_ENDINGS = {"nifti": ".nii.gz", "tiff": ".ome.tif", "vtk": ".vti"}
_TRK_LIMIT = f"TRK cannot describe over {trk.MOST_VOXELS:,} voxels a side. Use tck or trx."


def format_notes(layer_shape: Iterable[int], target: Location) -> list[str]:
    if max(layer_shape) <= NIFTI1_MOST or images.ending_of(target) != ".nii.gz":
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
    """TRX and VTP take the points and the columns, CSV just the columns, and the others just the points.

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

    def __init__(
        self, layer: Layer, target: Location, rgb: bool = False, part: Box | StreamlineStore | None = None
    ) -> None:
        """With a `part`, it writes that box alone, or what those streamlines reach."""
        self.name = "export_" + target.name.removesuffix(".nii.gz").replace(".ome", "").replace(".", "_")
        self.layer, self.target, self.rgb = layer, target, rgb
        self.reads, self.writes = [layer], [target]
        self.part, self.settings = part, part and (vars(part) if isinstance(part, Box) else "reached")

    @property
    def box(self) -> Box:
        if isinstance(self.part, StreamlineStore):
            return reached_by(self.part, self.layer.grid)
        return self.part or self.layer.grid.box

    def process(self, payload: int) -> None:
        images.write_image(self.layer, self.target, self.box, self.rgb)

    def findings(self, tally: Tally) -> list[str]:
        part = f"{self.target.name} holds only the mask's part of the image: {self.box}"
        return [part] * (self.box != self.layer.grid.box) + format_notes(self.box.shape, self.target)


class Written(NamedTuple):
    checksum: int


class ExportStreamlines(ResultStage[Written]):
    result = Written

    def __init__(
        self, store: StreamlineStore, format: str, target: Location, values: Iterable[StreamlineValues] = ()
    ) -> None:
        self.store, self.format, self.target = store, format, target
        self.task_bytes = (144 if format == "vtp" else 48) * PIECE_POINTS
        self.name = f"export_{format}" if store.name == "streamlines" else f"export_{store.name}_{format}"
        self.values = list(values) if format in ("trx", "vtp", "csv") else []
        self.reads, self.writes = [store, *self.values], [target]

    def process(self, payload: int) -> Written | None:
        everything = Selection(self.store)
        checksum = write_streamlines(
            everything, columns_of(everything, self.values), self.format, self.target
        )
        return None if checksum is None else Written(checksum)

    def checksum(self, found: dict[int, Written]) -> int | None:
        return found[0].checksum if found else None


def _part_of(draft: Draft, layer: Layer, tractograms: Tractograms) -> Box | StreamlineStore | None:
    """Around a speck of a mask, a file of the whole scan would be nearly all zeros, and too large to open."""
    if draft.window and layer.name == "track_density":
        return next(iter(tractograms))
    return layer.filled if draft.window and layer.extent else None


def plan_exports(draft: Draft, tractograms: Tractograms) -> None:
    folder = draft.folder / "exports"

    def export(layer: Layer, name: str, rgb: bool = False) -> None:
        draft.add(ExportImage(layer, folder / name, rgb, _part_of(draft, layer, tractograms)))

    for format in map(str, dict.fromkeys(draft.job.exports)):
        if ending := _IMAGE_ENDINGS.get(format):
            for name in filter(draft.maps.__contains__, (*EXPORTED_MAPS, *draft.modality.exported_maps)):
                if format == "nifti" or draft.maps[name].encoding.channels is None:
                    export(draft.maps[name], name + ending)
            if format != "nifti" and (directions := draft.maps.get("directions")):
                export(directions, f"directions_rgb{ending}", rgb=True)
            if format != "vtk" or not tractograms:
                continue
        format = "vtp" if format == "vtk" else format
        if not tractograms:
            draft.warnings.append(f"exports: {format} is skipped, as the job has no tracking section.")
        for store, values in tractograms.items():
            if format == "trk" and max(store.grid.shape) > trk.MOST_VOXELS:
                raise draft.error("exports", _TRK_LIMIT)
            draft.add(ExportStreamlines(store, format, folder / f"{store.name}.{format}", values))
