"""FODs and tensors as surfaces, each within a ball of radius one."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.render import Doubles
from fbdist.methods import harmonics


@functools.cache
def sphere(vertices: int) -> tuple[Doubles, NDArray[np.int64]]:
    """Points, and triangles that all wind the same way."""
    from scipy.spatial import ConvexHull

    half = harmonics.hemisphere(vertices // 2)
    points = np.r_[half, -half]
    triangles = ConvexHull(points).simplices.astype(np.int64)
    inward = np.linalg.det(points[triangles]) < 0
    return points, np.where(inward[:, None], triangles[:, ::-1], triangles)


def fod_shapes(fods: NDArray[Any], points: Doubles) -> Doubles:
    """(FOD, vertex, xyz). The cube root keeps sparse cells legible beside full ones."""
    amplitudes = (fods @ harmonics.basis(points, harmonics.lmax_of(fods.shape[1])).T).clip(0)
    peaks = amplitudes.max(1, keepdims=True, initial=1e-30)
    return (amplitudes / peaks * np.cbrt(peaks / peaks.max(initial=1e-30)))[..., None] * points


def cigars(axes: Doubles, fa: Doubles) -> Doubles:
    """Tensors (n, 3, 3) with this FA that are round about their axis."""
    squared = fa.clip(0, 0.99) ** 2
    width = ((1 - squared) / (1 + np.sqrt(3 * squared - 2 * squared**2)))[:, None, None]
    return width * np.eye(3) + (1 - width) * axes[:, :, None] * axes[:, None]


def fibre_tensors(vectors: Doubles, values: Doubles, gamma: float) -> Doubles:
    """From the structure tensor's eigenvectors (n, 3, xyz) and eigenvalues, mapped as for FA."""
    lengths = np.exp(-values / values.sum(1, keepdims=True).clip(1e-300) / gamma)
    return np.einsum("nka,nk,nkb->nab", vectors, lengths / lengths.max(1, keepdims=True), vectors)
