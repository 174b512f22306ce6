"""A layer as an image for other tools."""

import itertools
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.figures.colours import direction_colour
from fbdist.files.location import Location
from fbdist.formats.nifti_writer import write_nifti
from fbdist.formats.ome_tiff_writer import start_ome_tiff
from fbdist.formats.vtk import write_vti
from fbdist.geometry.box import Box
from fbdist.geometry.tiling import pieces
from fbdist.methods import harmonics
from fbdist.storage.layer import Layer

_PIECE_VALUES = 2**22
WORKING_BYTES = 32 * _PIECE_VALUES


def write_image(layer: Layer, target: Location, box: Box | None = None, rgb: bool = False) -> None:
    """In the format that the target's name ends in. With `rgb`, directions become colours."""
    box, ending = box or layer.grid.box, ending_of(target)
    if rgb and ending == ".nii.gz":
        raise InputError(f"{target}: NIfTI is not written in colour. End the name in .ome.tif or .vti.")
    if rgb and (layer.encoding.kind, layer.encoding.channels) != ("axis", 3):
        raise InputError(f"{target}: only directions can be written as colours. Leave out --rgb.")
    with target.writing() as file:
        _WRITERS[ending](file, layer, box, rgb)


def ending_of(target: Location) -> str:
    if ending := next(filter(target.name.lower().endswith, _WRITERS), None):
        return ending
    raise InputError(f"{target}: names no format for a map. End it in .nii.gz, .ome.tif or .vti.")


def voxel_bytes_in(target: Location, layer: Layer, rgb: bool) -> int:
    """Before compression."""
    dtype = _nifti_type(layer) if ending_of(target) == ".nii.gz" else _type_of(layer, rgb)
    return np.dtype(dtype).itemsize * (layer.encoding.channels or 1)


def _write_nifti(file: IO[bytes], layer: Layer, box: Box, rgb: bool) -> None:
    write_nifti(
        file, layer.grid.cropped(box), layer.encoding.channels, _in_file_order(layer, box), _nifti_type(layer)
    )


def _nifti_type(layer: Layer) -> Any:
    """An atlas's ids have more digits than float32."""
    return np.uint32 if layer.dtype == np.uint32 and layer.encoding.kind == "label" else np.float32


def _write_tiff(file: IO[bytes], layer: Layer, box: Box, rgb: bool) -> None:
    """TIFF has no world, so components stay along the array's own axes."""
    dtype, names = _type_of(layer, rgb), [] if rgb else layer.encoding.channel_names
    with tempfile.TemporaryDirectory(prefix="fbdist-") as folder:
        path = Path(folder, "image.ome.tif")
        offset = start_ome_tiff(path, layer.name, layer.grid.cropped(box), dtype, names, rgb)
        _fill(path, offset, layer, box, rgb, 3 if rgb else 1, np.eye(layer.encoding.channels or 1))
        with path.open("rb") as written:
            shutil.copyfileobj(written, file, 2**22)


def _write_vti(file: IO[bytes], layer: Layer, box: Box, rgb: bool) -> None:
    dtype, count = _type_of(layer, rgb), layer.encoding.channels or 1
    with tempfile.NamedTemporaryFile(prefix="fbdist-") as scratch:
        scratch.truncate(box.size * count * dtype.itemsize)
        _fill(Path(scratch.name), 0, layer, box, rgb, 3, _to_world(layer))
        parts = (np.frombuffer(data, dtype) for data in iter(lambda: scratch.read(2**22), b""))
        write_vti(file, layer.name, layer.grid.cropped(box), dtype, count, parts)


_WRITERS = {".nii.gz": _write_nifti, ".tif": _write_tiff, ".tiff": _write_tiff, ".vti": _write_vti}


def _type_of(layer: Layer, rgb: bool) -> np.dtype[Any]:
    is_kept = layer.encoding.unit == 1 and layer.encoding.channels is None
    return np.dtype(np.uint8 if rgb else layer.dtype if is_kept else np.float32)


def _fill(
    path: Path, offset: int, layer: Layer, box: Box, rgb: bool, axis: int, mixing: NDArray[np.float64]
) -> None:
    """Put a box's voxels into a file, with the channels at this axis. Each chunk is read once."""
    shape = np.insert(box.shape, axis, len(mixing)).tolist()
    for piece in pieces(box, layer.stored_chunk):
        values = layer.values(piece).reshape(len(mixing), *piece.shape)
        values = values if len(mixing) == 1 else np.tensordot(mixing.astype(np.float32), values, 1)
        values = np.moveaxis(direction_colour(values, False), -1, 0) if rgb else values
        mapped = np.memmap(path, _type_of(layer, rgb), "r+", offset, tuple(shape))
        np.moveaxis(mapped, axis, 0)[(..., *piece.relative_to(box).slices)] = values


def _in_file_order(layer: Layer, box: Box) -> Iterator[NDArray[np.float32]]:
    """The file runs channel by channel and slice by slice, and a chunk holds all channels of many slices.

    So that a chunk is read only once, values are put in order in a scratch file: a slab one chunk deep,
    or the whole box if there are channels.
    """
    depth = layer.stored_chunk[0] if layer.encoding.channels is None else box.stop[0]
    for start, stop in _cuts(box, 0, depth):
        with tempfile.SpooledTemporaryFile(8 * _PIECE_VALUES) as scratch:
            _lay_out(layer, Box((start, *box.start[1:]), (stop, *box.stop[1:])), scratch)
            scratch.seek(0)
            while data := scratch.read(4 * _PIECE_VALUES):
                yield np.frombuffer(data, _nifti_type(layer))


def _cuts(box: Box, axis: int, side: int) -> list[tuple[int, int]]:
    start, stop = box.start[axis], box.stop[axis]
    return list(itertools.pairwise([start, *range((start // side + 1) * side, stop, side), stop]))


def _lay_out(layer: Layer, slab: Box, scratch: IO[bytes]) -> None:
    (depth, rows, columns), weights = slab.shape, _to_world(layer)
    fitting = max(1, _PIECE_VALUES // (len(weights) * columns))
    deep, tall = min(layer.stored_chunk[0], fitting), layer.stored_chunk[1]
    tall = fitting // deep // tall * tall or fitting // deep
    for (z0, z1), (y0, y1) in itertools.product(_cuts(slab, 0, deep), _cuts(slab, 1, tall)):
        box = Box((z0, y0, slab.start[2]), (z1, y1, slab.stop[2]))
        values = layer.values(box).astype(_nifti_type(layer), copy=False).reshape(len(weights), *box.shape)
        if layer.encoding.kind == "axis" and layer.grid.is_sheared:
            values = _keeping_lengths(values, np.array(layer.grid.rotation))
        for channel, row in enumerate(weights.astype(values.dtype)):
            first, *others = (row[c] * values[c] for c in np.flatnonzero(row))
            for z, plane in enumerate(sum(others, first), z0 - slab.start[0]):
                scratch.seek(4 * columns * ((channel * depth + z) * rows + y0 - slab.start[1]))
                scratch.write(plane.tobytes())


def _keeping_lengths(values: NDArray[np.float32], shear: NDArray[np.float64]) -> NDArray[np.float32]:
    """Vectors (3 × n, ...), each scaled so that the shear gives it back its length."""
    vectors = values.reshape(-1, 3, *values.shape[1:])
    sheared = np.einsum("ab,nb...->na...", shear, vectors)
    before, after = (np.linalg.norm(each, axis=1, keepdims=True) for each in (vectors, sheared))
    return (vectors * before / after.clip(1e-30)).astype(np.float32).reshape(values.shape)


def _to_world(layer: Layer) -> NDArray[np.float64]:
    """How channels mix on the way to the world frame, in which other tools read directions and FODs."""
    rotation, channels = np.array(layer.grid.rotation), layer.encoding.channels or 1
    if layer.encoding.kind == "harmonics":
        moving = harmonics.moving_matrix if layer.grid.is_sheared else harmonics.rotation_matrix
        return moving(rotation, harmonics.lmax_of(channels))
    return np.kron(np.eye(channels // 3), rotation) if layer.encoding.kind == "axis" else np.eye(channels)
