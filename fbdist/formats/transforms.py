"""Reading the registrations of ANTs/ITK, FSL and MRtrix3."""

import io
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.files.text import read_text
from fbdist.formats.mri import MriImage, is_nifti
from fbdist.formats.numbers import MOST_BYTES, read_numbers
from fbdist.formats.scan import blaming
from fbdist.geometry.grid import Grid
from fbdist.geometry.transform import Points, Transform, applied, centres, sampled, stored_to_world

Matrix = NDArray[np.float64]
#: ITK's world is LPS, and NIfTI's is RAS.
_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_ITK_MATRICES = ("AffineTransform", "MatrixOffsetTransformBase", "Rigid3DTransform")


def read_transform(
    files: Sequence[Location], format: str, fixed: Grid, moving: Grid, to_tool: Sequence[Matrix] = ()
) -> Transform:
    """The files applied to a point in turn, from the stored frame of `fixed` to that of `moving`.

    `to_tool` takes the worlds of the two to those in which the tool saw them, if these are others.
    """
    of_fixed, of_moving = to_tool or (np.eye(4), np.eye(4))
    into, out_of = of_fixed @ stored_to_world(fixed), np.linalg.inv(of_moving @ stored_to_world(moving))
    warps = [MriImage(file) for file in files if is_nifti(file)]
    if not warps:
        matrices = [_matrix(file, format, fixed, moving) for file in files]
        return Transform(np.linalg.multi_dot([out_of, *matrices[::-1], into]))
    lattice = _grid(warps[0], format)
    if not np.array_equal(of_fixed, np.eye(4)):
        lattice = Grid.from_affine_mm(lattice.shape, np.linalg.inv(of_fixed) @ lattice.affine_mm)
    if not np.allclose(lattice.rotation, fixed.rotation, atol=1e-3):
        raise InputError(
            f"{warps[0].location}: does not lie along the fixed image's axes. Check which image was moving."
        )
    points = applied(into, centres(lattice))
    for file in files:
        if is_nifti(file):
            points = _warp(MriImage(file), format, moving)(points)
        else:
            points = applied(_matrix(file, format, fixed, moving), points)
    return Transform.through(lattice, applied(out_of, points))


def itk_corrections(files: Sequence[Location]) -> list[str]:
    """The warps that ITK reads otherwise than release 0.1.0 did."""
    warps = (MriImage(file) for file in files if is_nifti(file))
    return [w.location.name for w in warps if w.holds_ras_vectors or _grid(w, "itk") is not w.grid]


def _grid(warp: MriImage, format: str) -> Grid:
    if format != "itk" or np.array_equal(warp.to_itk, np.eye(4)):
        return warp.grid
    return Grid.from_affine_mm(warp.grid.shape, warp.to_itk @ warp.grid.affine_mm)


def _matrix(file: Location, format: str, fixed: Grid, moving: Grid) -> Matrix:
    """From the fixed image's world to the moving image's."""
    matrix = _itk_matrix(file) if format == "itk" else _plain_matrix(file)
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise InputError(f"{file}: its matrix cannot be inverted. Is it the right file?")
    if format == "fsl":
        return np.linalg.inv(matrix @ _world_to_fsl(moving)) @ _world_to_fsl(fixed)
    return matrix


def _plain_matrix(file: Location) -> Matrix:
    rows = read_numbers(file)
    if rows.shape not in ((3, 4), (4, 4)):
        raise InputError(f"{file}: has {len(rows)} rows of {rows.shape[1]}. Give a 4 × 4 matrix.")
    return np.vstack([rows[:3], [0, 0, 0, 1]])


def _world_to_fsl(grid: Grid) -> Matrix:
    """FSL counts millimetres along the voxel axes, with x reversed if they are right-handed."""
    scaled = np.diag([*np.array(grid.voxel_um[::-1]) / 1000, 1.0])
    if np.linalg.det(grid.rotation) > 0:
        scaled[0] = -scaled[0, 0], 0, 0, scaled[0, 0] * (grid.shape[2] - 1)
    return scaled @ np.linalg.inv(grid.affine_mm)


def _itk_matrix(file: Location) -> Matrix:
    with blaming(file, "an ITK transform"):
        if file.name.lower().endswith(".mat"):
            from scipy.io import loadmat

            entries = loadmat(io.BytesIO(file.read_bytes()))
            kinds = [name for name in entries if "Transform" in name]
            values, centre = entries[kinds[0]].ravel(), entries["fixed"].ravel()
        else:
            lines = [line.split(":", 1) for line in read_text(file, MOST_BYTES).splitlines() if ":" in line]
            kinds, text = [value.strip() for key, value in lines if key == "Transform"], dict(lines)
            kinds = [kind for kind in kinds if not kind.startswith("Composite")]
            values, centre = (np.array(text[key].split(), float) for key in ("Parameters", "FixedParameters"))
    if len(kinds) != 1 or not kinds[0].startswith(_ITK_MATRICES) or (len(values), len(centre)) != (12, 3):
        raise InputError(
            f"{file}: holds {', '.join(kinds):.200}, not one 3D affine transform. "
            "Convert it with ANTs' ConvertTransformFile --convertToAffineType."
        )
    matrix = np.eye(4)
    matrix[:3, :3] = values[:9].reshape(3, 3)
    matrix[:3, 3] = values[9:] + centre - matrix[:3, :3] @ centre
    return _LPS @ matrix @ _LPS


def _warp(image: MriImage, format: str, moving: Grid) -> Callable[[Points], Points]:
    """ITK stores displacements, FSL displacements in its own coordinates, and MRtrix3 positions."""
    if image.count != 3:
        raise InputError(f"{image.location}: has {image.count} volumes. Give a warp of three: x, y and z.")
    field = np.stack([image.volume(axis, np.nan) for axis in range(3)])
    if np.isnan(field).any():
        raise InputError(f"{image.location}: has voxels without a value. Give a warp that fills its grid.")

    def move(points: Points) -> Points:
        grid = _grid(image, format)
        values = sampled(field, grid, applied(np.linalg.inv(stored_to_world(grid)), points))
        if format == "itk":
            return points + values * (1 if image.holds_ras_vectors else np.diag(_LPS)[:3])
        if format == "fsl":
            return applied(
                np.linalg.inv(_world_to_fsl(moving)), applied(_world_to_fsl(image.grid), points) + values
            )
        return values

    return move
