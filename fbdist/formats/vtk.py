"""Writing VTK's XML files for ParaView, in world millimetres: streamlines as VTP, and images as VTI."""

import re
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.formats.packing import packed
from fbdist.formats.tractogram import Tractogram
from fbdist.geometry.grid import Grid

_END = b"\n</AppendedData></VTKFile>\n"
_AT_ONCE = 2**20


class _Array(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    length: int
    components: int
    pieces: Iterable[NDArray[Any]]


def _write(file: IO[bytes], kind: str, body: str, arrays: list[_Array]) -> None:
    """`body` has {} in place of each array."""
    sizes = [array.length * array.components * array.dtype.itemsize for array in arrays]
    tags = [
        f'<DataArray Name="{re.sub("[^0-9A-Za-z]", "_", array.name)}" '
        f'NumberOfComponents="{array.components}" '
        f'type="{array.dtype.name.capitalize().replace("Ui", "UI")}" format="appended" offset="{offset}"/>'
        for array, offset in zip(arrays, np.cumsum([0, *(8 + size for size in sizes)]), strict=False)
    ]
    head = f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">'
    file.write(
        f'<?xml version="1.0"?>\n{head}\n{body.format(*tags)}\n<AppendedData encoding="raw">\n_'.encode()
    )
    for array, size in zip(arrays, sizes, strict=True):
        file.write(size.to_bytes(8, "little"))
        for piece in array.pieces:
            file.write(np.ascontiguousarray(piece, array.dtype).data)
    file.write(_END)


def write_vtp(file: IO[bytes], tractogram: Tractogram) -> None:
    """With each streamline's values, and each point's direction as a colour."""
    lines, points, whole = tractogram.count, tractogram.point_count, np.dtype(np.int64)

    def ends() -> Iterator[NDArray[np.int64]]:
        before = 0
        for bundle in tractogram.pieces():
            yield before + bundle.offsets[1:]
            before += len(bundle.points)

    def colours() -> Iterator[NDArray[Any]]:
        for bundle in tractogram.pieces():
            steps = np.diff(bundle.points.astype(np.float32), axis=0, append=np.float32(0))
            steps[bundle.offsets[1:] - 1] = steps[bundle.offsets[1:] - 2]
            steps = np.abs(steps @ tractogram.to_world_mm[:3, :3].T)
            yield np.rint(255 * steps / np.linalg.norm(steps, axis=1, keepdims=True).clip(1e-300))

    places = (packed(bundle, tractogram.to_world_mm).view(np.float32) for bundle in tractogram.pieces())
    numbers = (np.arange(n, min(n + _AT_ONCE, points)) for n in range(0, points, _AT_ONCE))
    arrays = [
        _Array("points", np.dtype(np.float32), points, 3, places),
        _Array("connectivity", whole, points, 1, numbers),
        _Array("offsets", whole, lines, 1, ends()),
        _Array("colour", np.dtype(np.uint8), points, 3, colours()),
        *(
            _Array(name, column.dtype, lines, 1, column.pieces())
            for name, column in tractogram.columns.items()
        ),
    ]
    body = (
        f'<PolyData><Piece NumberOfPoints="{points}" NumberOfLines="{lines}">'
        '<Points>{}</Points><Lines>{}{}</Lines><PointData Scalars="colour">{}</PointData>'
        f"<CellData>{'{}' * len(tractogram.columns)}</CellData></Piece></PolyData>"
    )
    _write(file, "PolyData", body, arrays)


def write_vti(
    file: IO[bytes],
    name: str,
    grid: Grid,
    dtype: np.dtype[Any],
    components: int,
    pieces: Iterable[NDArray[Any]],
) -> None:
    """The values arrive in (z, y, x, component) order."""

    def spaced(values: Any) -> str:
        return " ".join(map(repr, np.ravel(values).tolist()))

    extent = spaced([(0, n - 1) for n in grid.shape[::-1]])
    body = (
        f'<ImageData WholeExtent="{extent}" Origin="{spaced(grid.affine_mm[:3, 3])}" '
        f'Spacing="{spaced(np.divide(grid.voxel_um[::-1], 1000))}" Direction="{spaced(grid.rotation)}">'
        f'<Piece Extent="{extent}"><PointData>{{}}</PointData></Piece></ImageData>'
    )
    _write(file, "ImageData", body, [_Array(name, dtype, grid.box.size, components, pieces)])
