"""Reading the diffusion gradient tables of FSL and MRtrix3."""

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.mri import MriImage
from fbdist.formats.numbers import read_numbers
from fbdist.geometry.grid import Grid

#: The b-values, and the vectors (n, 3) in the image's stored frame.
Table = tuple[NDArray[np.float64], NDArray[np.float64]]


def to_stored(frame: str, grid: Grid) -> NDArray[np.float64]:
    """The matrix that takes a direction in the frame "world", "voxel" or "fsl" to the stored frame."""
    rotation = np.array(grid.rotation)
    if frame == "world":
        return np.linalg.inv(rotation)
    # FSL's voxel axes are always left-handed: it flips x where the affine's are not.
    return np.diag([-1.0 if frame == "fsl" and np.linalg.det(rotation) > 0 else 1.0, 1.0, 1.0])


def read_fsl(bvals: Location, bvecs: Location, image: MriImage) -> Table:
    values, vectors = read_numbers(bvals).ravel(), read_numbers(bvecs)
    _check_length(bvals, len(values), "b-values", image)
    if 3 not in vectors.shape:
        rows, columns = vectors.shape
        raise InputError(f"{bvecs}: has {rows} rows of {columns}. Give three rows, or three columns.")
    vectors = vectors.T if len(vectors) == 3 else vectors
    _check_length(bvecs, len(vectors), "b-vectors", image)
    return values, vectors @ to_stored("fsl", image.grid).T


def read_mrtrix(location: Location, image: MriImage) -> Table:
    table = read_numbers(location)
    if table.shape[1] != 4:
        raise InputError(f"{location}: has {table.shape[1]} columns. Give a row of x, y, z, b per volume.")
    _check_length(location, len(table), "rows", image)
    return table[:, 3], table[:, :3] @ to_stored("world", image.grid).T


def _check_length(location: Location, length: int, what: str, image: MriImage) -> None:
    if length != image.count:
        raise InputError(
            f"{location}: the gradient table has {length} {what}, but {image.location} has {image.count} "
            "volumes. Give the table of this image, with one entry per volume."
        )
