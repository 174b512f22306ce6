"""Laminae: sheets within which fibres run alike, and between which they differ (Kjer et al. 2025).

Fibres are sorted into populations by direction. The normal is the way in which the population changes most,
and a thickness is the length of a line along it from where it enters a population to where it leaves.
"""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.geometry.box import Triple

Vectors = NDArray[np.floating[Any]]
#: In voxels. It keeps stray voxels from cutting a sheet in two.
_SMOOTHING = 1.0
_LINES_ACROSS, _STEPS_PER_VOXEL = 48, 4


def main_axis(vectors: Vectors) -> Vectors:
    axis = np.linalg.eigh(np.einsum("ni,nj->ij", vectors, vectors))[1][:, -1]
    return axis * np.sign(axis[np.abs(axis).argmax()])


def degrees_between(a: Vectors, b: Vectors) -> float:
    return float(np.degrees(np.arccos(min(1.0, abs(float(a @ b))))))


def populations_of(vectors: Vectors, count: int) -> Vectors:
    """Axes (count, 3) by k-means, the commonest first, each then moved to the mode of its population.

    Without that last step the directions at the sheets' faces, which are blends, would draw them together.
    """
    vectors, random = vectors.astype(np.float64), np.random.default_rng(0)
    tries = [_k_means(vectors, vectors[random.choice(len(vectors), count)]) for _ in range(8)]
    axes = max(tries, key=lambda axes: (np.abs(vectors @ axes.T).max(1) ** 2).sum())
    apart = min(degrees_between(a, b) for a, b in itertools.combinations(axes, 2))
    for _, n in itertools.product(range(10), range(count)):
        if (near := np.abs(vectors @ axes[n]) > np.cos(np.radians(apart / 3))).any():
            axes[n] = main_axis(vectors[near])
    sizes = np.bincount(np.abs(vectors @ axes.T).argmax(1), minlength=count)
    return axes[np.argsort(-sizes, kind="stable")]


def _k_means(vectors: Vectors, axes: Vectors) -> Vectors:
    for _ in range(20):
        nearest = np.abs(vectors @ axes.T).argmax(1)
        axes = np.array([main_axis(vectors[nearest == n]) if n in nearest else a for n, a in enumerate(axes)])
    return axes


def memberships(directions: NDArray[np.int16], axes: Vectors) -> NDArray[np.float32]:
    """(population, z, y, x): the share of the fibre near each voxel. NaN where there is little fibre."""
    nearest, most = np.full(directions.shape[1:], -1, np.int8), np.zeros(directions.shape[1:], np.float32)
    for n, (x, y, z) in enumerate(axes.astype(np.float32)):
        cosine = np.abs(x * directions[0] + y * directions[1] + z * directions[2])
        nearest[cosine > most], most = n, np.maximum(most, cosine)
    shares = np.array(
        [ndimage.gaussian_filter(nearest == n, _SMOOTHING, output=np.float32) for n in range(len(axes))]
    )
    fibre = shares.sum(0)
    return np.divide(shares, np.where(fibre > 0.25, fibre, np.float32("nan")), out=shares)


def change_tensor(shares: NDArray[np.float32], voxel_um: Triple) -> NDArray[np.float64]:
    """The summed outer product of the shares' gradients, in x, y, z, away from the faces."""
    tensor = np.zeros((3, 3))
    inner = tuple(slice(2, -2) if n > 8 else slice(None) for n in shares.shape[1:])
    for share in shares:
        gradient = [
            np.gradient(share, side, axis=axis)[inner] if share.shape[axis] > 1 else 0 * share[inner]
            for axis, side in reversed(list(enumerate(voxel_um)))
        ]
        for a, b in itertools.product(range(3), repeat=2):
            tensor[a, b] += np.nansum(gradient[a] * gradient[b], dtype=np.float64)
    return tensor


def thicknesses(shares: NDArray[np.float32], voxel_um: Triple, normal: Vectors) -> list[NDArray[np.float64]]:
    """For each population, in micrometres, wherever a line along the normal meets both faces of a sheet."""
    shape, sides = np.array(shares.shape[1:]), np.array(voxel_um)
    step = sides[shape > 1].min() / _STEPS_PER_VOXEL
    move = normal[::-1] * step / sides * (shape > 1)
    lead = int(np.abs(move).argmax())
    steps = np.arange(int((shape[lead] - 1) / abs(move[lead])) + 1)
    move *= np.sign(move[lead])
    drift = move * steps[-1]
    starts = [
        np.linspace(min(0, -d), n - 1 + max(0, -d), _LINES_ACROSS) if axis != lead and n > 1 else [0]
        for axis, (n, d) in enumerate(zip(shape, drift, strict=True))
    ]
    places = np.reshape(np.meshgrid(*starts), (3, -1, 1)) + move[:, None, None] * steps
    along = np.array([ndimage.map_coordinates(share, places, order=1, cval=np.nan) for share in shares])
    lines = np.where(np.isnan(along[0]), -1, np.nan_to_num(along).argmax(0))
    row = np.pad(lines, ((0, 0), (1, 1)), constant_values=-1).ravel()
    firsts = np.r_[0, np.flatnonzero(np.diff(row)) + 1]
    kinds, lengths = row[firsts], np.diff(np.r_[firsts, len(row)]) * step
    whole = np.r_[False, (kinds[:-2] >= 0) & (kinds[2:] >= 0), False][: len(kinds)]
    return [lengths[whole & (kinds == n)] for n in range(len(shares))]
