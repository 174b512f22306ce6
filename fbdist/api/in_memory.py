"""Orientations of an array that fits in memory."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fbdist.api.arguments import explained
from fbdist.errors import InputError
from fbdist.geometry.box import Box, Shape, Triple, three
from fbdist.geometry.grid import Grid
from fbdist.geometry.samples import sample_boxes
from fbdist.job.tensor import KJER_SCALES, MOST_SCALES, ShapeMap
from fbdist.job.units import parse_length
from fbdist.methods.sparse_field import Lattice, interpolated
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import normalisation_of
from fbdist.methods.tensor.recipe import Recipe, dominant
from fbdist.methods.tensor.sampled import Patch
from fbdist.methods.tensor.sampling import sparse_stride
from fbdist.methods.tensor.volume import FA, STORED_UNITS


@dataclass(frozen=True)
class OrientationField:
    #: float32 (z, y, x, 3), components x, y, z; of unit length, or zero where no direction exists.
    directions: NDArray[np.float32]
    #: float32 (z, y, x), fractional anisotropy as in Kjer et al. 2025.
    fa: NDArray[np.float32]
    #: float32 (z, y, x), (middle − smallest) / largest eigenvalue as in Trinkle et al. 2021.
    confidence: NDArray[np.float32]
    #: uint8 (z, y, x), the place in `scales` of the scale that each voxel took. None for a single scale.
    scale: NDArray[np.uint8] | None = None
    #: These five are None unless named in `maps`. With the eigenvalues λ1 ≥ λ2 ≥ λ3: (λ2 − λ3) / λ1,
    linearity: NDArray[np.float32] | None = None
    #: (λ1 − λ2) / λ1,
    planarity: NDArray[np.float32] | None = None
    #: the eigenvector of λ1 as (z, y, x, 3), which stands at right angles to a sheet,
    normal: NDArray[np.float32] | None = None
    #: the eigenvalues as (z, y, x, 3), in (intensity per voxel)²,
    eigenvalues: NDArray[np.float32] | None = None
    #: and their vectors as (z, y, x, 3, 3), with the components last.
    eigenvectors: NDArray[np.float32] | None = None
    #: As (z, y, x). The value at [k, j, i] is that of the volume's voxel at `stride` times these.
    stride: Shape = (1, 1, 1)
    #: Between its own samples, as (z, y, x). None if no voxel size was given.
    voxel_size_um: Triple | None = None
    #: Of the volume, as (z, y, x).
    volume_shape: Shape | None = None

    def interpolated(self) -> NDArray[np.float32]:
        """The directions at every voxel of the volume, whatever the stride."""
        stack = self.directions.reshape(-1, *self.directions.shape[-3:])
        lattice = Lattice(self.volume_shape or three(stack.shape[:3]), self.stride)
        found = interpolated(stack, lattice)
        return found if self.directions.ndim == 4 else found[0]


@explained
def orientation(
    volume: ArrayLike,
    sigma: float | str = 1.0,
    rho: float | str = 4.0,
    *,
    gamma: float = 0.3,
    scales: Sequence[tuple[float, float]] | Literal["kjer"] | None = None,
    ignore: ArrayLike | Literal["auto"] | None = None,
    maps: Sequence[ShapeMap] = (),
    truncate: float = 4.0,
    stride: int | Literal["auto"] = 1,
    voxel_size: float | str | Sequence[float | str] | None = None,
) -> OrientationField:
    """The structure tensor of a (z, y, x) array, on one thread.

    `sigma` is the scale of the gradient and `rho` that of the average, both in voxels.
    `gamma` is FA's constant. A (y, x) image gets the 2D tensor, and results without the z axis:
    directions are (y, x, 3), with a z component of zero.

    `scales`, pairs of σ and ρ or "kjer", take the place of `sigma` and `rho` as in a job. Each scale takes
    10 bytes a voxel, and values are rounded as a run stores them.

    `ignore` is true, in the volume's shape, for what is to stay out of the tensor; "auto" finds that as a
    job does. `maps` names further fields of the result.
    The Gaussians end at `truncate` standard deviations.

    `stride` keeps every n-th voxel from the first. "auto" picks it, and samples the gradient sparsely too.
    The result's `stride` says which it was, and `interpolated()` gives the directions at every voxel.

    `voxel_size` is one side or three as (z, y, x), each a length such as "1.2 um" or a number of micrometres.
    With it, scales may be lengths too; plain numbers count in the smallest side.
    """
    voxels = np.asarray(volume)
    if voxels.ndim not in (2, 3) or not voxels.size or voxels.dtype.kind not in "biuf":
        raise InputError(
            f"volume: is {voxels.dtype} of shape {voxels.shape}. Give real numbers as (z, y, x) or (y, x)."
        )
    gamma, pairs = _at_least("gamma", gamma, 0.05), _pairs(sigma, rho, scales)
    truncate = _at_least("truncate", truncate, 1)
    stack = voxels if voxels.ndim == 3 else voxels[None]
    whole = Box.of(stack.shape)
    grid = Grid(whole.shape, _sides(voxel_size, voxels.ndim))
    known = None if voxel_size is None else grid
    chosen = [
        Scale(_scale("sigma", s, known), _scale("rho", r, known), grid.voxel_um, truncate) for s, r in pairs
    ]
    if isinstance(ignore, str) and ignore == "auto":
        from fbdist.methods.obstacles.finding import obstacle_voxels

        finest = min(scale.sigma for scale in chosen)
        ignore = obstacle_voxels(stack, grid, finest).reshape(voxels.shape)
    patch = Patch(stack, whole, whole.shape, _ignored(ignore, voxels.shape))
    recipe = Recipe(
        whole.shape,
        chosen,
        gamma,
        _stride(stride, chosen, grid),
        stride == "auto",
        ignore is not None,
        _maps(maps, len(stack)),
    )
    normalisation = normalisation_of(stack[box.slices] for box in sample_boxes(stack.shape))
    if scales is None:
        solved, winners = recipe.at_scale(chosen[0], patch, normalisation, whole, stored=False), None
    else:
        each = [recipe.at_scale(scale, patch, normalisation, whole) for scale in chosen]
        solved, winners = dominant(each, [min(one.field[FA].max(), recipe.enough_fa) for one in each])
        del each
        solved = solved._replace(field=solved.field / STORED_UNITS[:, None, None, None])
    out, found = solved.field, recipe.shape_maps(solved)
    found |= {"directions": out[:3], "fa": out[3], "confidence": out[4]}
    if winners is not None:
        found["scale"] = winners
    if "eigenvalues" in recipe.maps:
        found["eigenvalues"] = np.stack([found.pop(f"eigenvalue{n}") for n in (1, 2, 3)])
    found = {
        name: np.moveaxis(values, 0, -1) if values.ndim == 4 else values for name, values in found.items()
    }
    if "eigenvectors" in found:
        found["eigenvectors"] = found["eigenvectors"].reshape(*out.shape[1:], 3, 3)
    return OrientationField(
        **{name: values if voxels.ndim == 3 else values[0] for name, values in found.items()},
        stride=recipe.stride,
        voxel_size_um=known.strided(recipe.stride).voxel_um if known else None,
        volume_shape=whole.shape,
    )


def _length_um(name: str, text: str, grid: Grid | None) -> float:
    try:
        length = parse_length(text, allow_vox=name != "voxel_size")
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    if grid or name == "voxel_size":
        return length.um(grid)
    if length.unit != "vox":
        raise InputError(f"{name}: {length} needs the size of a voxel. Give voxel_size.")
    return length.value


def _sides(given: Any, dimensions: int) -> Triple:
    parts = [1.0] if given is None else [given] if np.ndim(given) == 0 else list(given)
    sides = [_length_um("voxel_size", p, None) if isinstance(p, str) else float(p) for p in parts]
    if len(sides) not in (1, dimensions, 3) or not all(0 < side < math.inf for side in sides):
        raise InputError(f"voxel_size: is {given!r:.60}. Give one side above zero, or one for each axis.")
    return three([min(sides)] * (3 - len(sides)) + sides)


def _scale(name: str, given: float | str, grid: Grid | None) -> float:
    if isinstance(given, str):
        return _at_least(name, _length_um(name, given, grid), 0)
    return _at_least(name, given, 0) * (grid.vox_um if grid else 1)


def _stride(given: Any, scales: Sequence[Scale], grid: Grid) -> Shape:
    if given == "auto":
        return sparse_stride(scales, grid.shape)
    if not isinstance(given, int | np.integer) or given < 1:
        raise InputError(f'stride: is {given!r:.60}. Give "auto" or a whole number from 1.')
    depth, rows, columns = grid.whole_voxels(int(given) * grid.vox_um)
    return 1 if grid.shape[0] == 1 else depth, rows, columns


def _ignored(ignore: ArrayLike | None, shape: tuple[int, ...]) -> NDArray[np.bool_] | None:
    if ignore is None:
        return None
    given = np.asarray(ignore)
    if given.shape != shape or given.dtype.kind not in "biu":
        raise InputError(
            f"ignore: is {given.dtype} of shape {given.shape}. Give 'auto', or booleans of shape {shape}."
        )
    return given.astype(np.bool_, copy=False).reshape(-1, *shape[-2:])


def _maps(maps: Sequence[str], depth: int) -> list[str]:
    names, known = [maps] if isinstance(maps, str) else list(maps), get_args(ShapeMap)
    for name in names:
        if name not in known:
            raise InputError(f"maps: there is no map {name!r}. Use any of: {', '.join(known)}.")
    if "planarity" in names and depth == 1:
        raise InputError(
            "maps: planarity needs a volume: in one image a sheet looks like a fibre. Remove it."
        )
    return names


def _at_least(name: str, value: float, least: float) -> float:
    if not (math.isfinite(value) and value >= least):
        raise InputError(f"{name}: {value} is out of range. Give at least {least}.")
    return float(value)


def _pairs(sigma: float | str, rho: float | str, scales: Any) -> Sequence[Sequence[float | str]]:
    if scales is None:
        return [(sigma, rho)]
    if (sigma, rho) != (1, 4):
        raise InputError("scales: cannot go with sigma or rho. Keep one of them.")
    with contextlib.suppress(TypeError, ValueError):
        pairs = np.array(KJER_SCALES if isinstance(scales, str) and scales == "kjer" else scales, object)
        if pairs.ndim == 2 and pairs.shape[1] == 2 and 1 <= len(pairs) <= MOST_SCALES:
            return [[v if isinstance(v, str) else float(v) for v in pair] for pair in pairs]
    raise InputError(f'scales: is {scales!r:.60}. Give "kjer" or up to {MOST_SCALES} pairs of sigma and rho.')
