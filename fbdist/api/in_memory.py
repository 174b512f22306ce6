"""Orientations of an array that fits in memory."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fbdist.errors import InputError
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.geometry.samples import sample_boxes
from fbdist.job.tensor import KJER_SCALES, MOST_SCALES, ShapeMap
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.normalisation import normalisation_of
from fbdist.methods.tensor.recipe import Recipe, dominant
from fbdist.methods.tensor.sampled import Patch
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


def orientation(
    volume: ArrayLike,
    sigma: float = 1.0,
    rho: float = 4.0,
    *,
    gamma: float = 0.3,
    scales: Sequence[tuple[float, float]] | Literal["kjer"] | None = None,
    ignore: ArrayLike | Literal["auto"] | None = None,
    maps: Sequence[ShapeMap] = (),
    truncate: float = 4.0,
) -> OrientationField:
    """The structure tensor of a (z, y, x) array with equal voxel sides, on one thread.

    `sigma` is the scale of the gradient and `rho` that of the average, both in voxels.
    `gamma` is FA's constant. A (y, x) image gets the 2D tensor, and results without the z axis:
    directions are (y, x, 3), with a z component of zero.

    `scales`, pairs of σ and ρ or "kjer", take the place of `sigma` and `rho` as in a job. Each scale takes
    10 bytes a voxel, and values are rounded as a run stores them.

    `ignore` is true, in the volume's shape, for what is to stay out of the tensor; "auto" finds that as a
    job does. `maps` names further fields of the result.
    The Gaussians end at `truncate` standard deviations.
    """
    voxels = np.asarray(volume)
    if voxels.ndim not in (2, 3) or not voxels.size or voxels.dtype.kind not in "biuf":
        raise InputError(
            f"volume: is {voxels.dtype} of shape {voxels.shape}. Give real numbers as (z, y, x) or (y, x)."
        )
    gamma, pairs = _at_least("gamma", gamma, 0.05), _pairs(sigma, rho, scales)
    truncate = _at_least("truncate", truncate, 1)
    chosen = [Scale(_at_least("sigma", s, 0), _at_least("rho", r, 0), truncate=truncate) for s, r in pairs]
    stack = voxels if voxels.ndim == 3 else voxels[None]
    whole = Box.of(stack.shape)
    if isinstance(ignore, str) and ignore == "auto":
        from fbdist.methods.obstacles.finding import obstacle_voxels

        finest = min(scale.sigma for scale in chosen)
        ignore = obstacle_voxels(stack, Grid(whole.shape, (1, 1, 1)), finest).reshape(voxels.shape)
    patch = Patch(stack, whole, whole.shape, _ignored(ignore, voxels.shape))
    recipe = Recipe(whole.shape, chosen, gamma, ignores=ignore is not None, maps=_maps(maps, len(stack)))
    normalisation = normalisation_of(stack[box.slices] for box in sample_boxes(stack.shape))
    if scales is None:
        solved, winners = recipe.at_scale(chosen[0], patch, normalisation, whole, stored=False), None
    else:
        each = [recipe.at_scale(scale, patch, normalisation, whole) for scale in chosen]
        solved, winners = dominant(each, [one.field[FA].max() for one in each])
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
        **{name: values if voxels.ndim == 3 else values[0] for name, values in found.items()}
    )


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


def _pairs(sigma: float, rho: float, scales: Any) -> Sequence[Sequence[float]]:
    if scales is None:
        return [(sigma, rho)]
    if (sigma, rho) != (1, 4):
        raise InputError("scales: cannot go with sigma or rho. Keep one of them.")
    with contextlib.suppress(TypeError, ValueError):
        pairs = np.array(KJER_SCALES if isinstance(scales, str) and scales == "kjer" else scales, float)
        if pairs.ndim == 2 and pairs.shape[1] == 2 and 1 <= len(pairs) <= MOST_SCALES:
            return pairs.tolist()
    raise InputError(f'scales: is {scales!r:.60}. Give "kjer" or up to {MOST_SCALES} pairs of sigma and rho.')
