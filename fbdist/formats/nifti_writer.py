"""Writing a gzipped NIfTI image as a stream."""

import gzip
from collections.abc import Iterable
from typing import IO, Any

import nibabel
import numpy as np
from numpy.typing import DTypeLike, NDArray

from fbdist.geometry.grid import Grid

NIFTI1_MOST = 32767


def write_nifti(
    file: IO[bytes],
    grid: Grid,
    volumes: int | None,
    pieces: Iterable[NDArray[Any]],
    dtype: DTypeLike = np.float32,
) -> None:
    """Write values that arrive in (volume, z, y, x) order. Past NIfTI-1's size it is NIfTI-2."""
    header = nibabel.Nifti1Header() if max(grid.shape) <= NIFTI1_MOST else nibabel.Nifti2Header()
    header.set_data_dtype(dtype)
    header.set_data_shape(grid.shape[::-1] + (() if volumes is None else (volumes,)))
    header.set_qform(grid.affine_mm, "unknown" if grid.is_sheared else "scanner")  # it can hold no shear
    header.set_sform(grid.affine_mm, "scanner")
    header.set_xyzt_units("mm")
    with gzip.GzipFile("", "wb", 1, file, mtime=0) as stream:
        header["vox_offset"] = header.single_vox_offset
        stream.write(header.binaryblock + bytes(4))
        for piece in pieces:
            stream.write(np.ascontiguousarray(piece, dtype).data)
