"""One or several fibres in each pixel, as other tools give them."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.box import Box, Shape

Values = NDArray[np.floating[Any]]


class Fibres(NamedTuple):
    """Both arrays are zero where there is no fibre."""

    #: (fibre, xyz, z, y, x), of unit length.
    axes: Values
    #: (fibre, z, y, x)
    weights: Values

    @classmethod
    def of(cls, vectors: Values, weights: Values | None) -> "Fibres":
        """Without weights, a pixel's fibres share a weight of one by the lengths of their vectors."""
        lengths = np.sqrt(_dot(vectors, vectors))
        present = np.isfinite(lengths) & (lengths > 0)
        if weights is None:
            weights = np.where(present, lengths, 0)
            weights /= np.maximum(sum(weights), 1e-300)
        present &= np.isfinite(weights) & (weights > 0)
        axes = np.divide(vectors, lengths[:, None], out=np.zeros_like(vectors), where=present[:, None])
        return cls(axes, np.where(present, weights, 0))

    def ranked(self) -> "Fibres":
        """The heaviest first, and equals in the order given."""
        if len(self.axes) == 1:
            return self
        order = np.argsort(-self.weights.astype(np.float32), 0, kind="stable")
        return Fibres(
            np.take_along_axis(self.axes, order[:, None], 0), np.take_along_axis(self.weights, order, 0)
        )


def _dot(a: Values, b: Values) -> Values:
    """Over the fourth axis from the end, always in one order."""
    x, y, z = np.moveaxis(a * b, -4, 0)
    return x + y + z


def vectors_of(angle: Values, inclination: Values | None) -> Values:
    """(xyz, ...) from degrees. In float64, the maths library's last bit is far below what is stored."""
    turn = np.radians(angle, dtype=np.float64)
    vectors = np.array([np.cos(turn), np.sin(turn), np.zeros_like(turn)])
    if inclination is not None:
        rise = np.radians(inclination, dtype=np.float64)
        vectors[:2] *= np.cos(rise)
        vectors[2] = np.sin(rise)
    return vectors


def angles_of(axes: Values) -> tuple[Values, Values]:
    """Of (xyz, ...): degrees in the plane, above −90 and up to 90, and out of it when going that way."""
    x, y, z = axes
    turn = np.degrees(np.arctan2(y, x)).round(2)
    wrapped = 90 - (90 - turn) % 180
    return wrapped, np.degrees(np.arcsin(z.clip(-1, 1))) * np.where(np.abs(wrapped - turn) > 90, -1, 1)


def pooled(fine: Fibres, factor: Shape) -> Fibres:
    """The fibres of larger pixels, so that crossing fibres stay apart.

    The small pixel with the most fibres sets the groups. Each fibre joins the group nearest to it, and a
    group gives its principal axis and its mean weight. Half of the small pixels must have a fibre.
    """
    count, shape = len(fine.axes), Box.of(fine.weights.shape[1:]).coarsened(factor).shape
    parts: list[tuple[Any, Values, Values]] = []
    for offset in itertools.product(*map(range, factor)):
        index: Any = (..., *(slice(a, None, f) for a, f in zip(offset, factor, strict=True)))
        axes, weights = fine.axes[index], fine.weights[index]
        parts.append(((..., *map(slice, weights.shape[1:])), axes, weights))
    groups, (most, pixels, filled) = np.zeros((count, 3, *shape)), np.zeros((3, *shape), np.intp)
    for at, axes, weights in parts:
        fibres = np.count_nonzero(weights, 0)
        np.copyto(groups[at], axes, where=fibres > most[at])
        most[at], pixels[at], filled[at] = (
            np.maximum(most[at], fibres),
            pixels[at] + 1,
            filled[at] + (fibres > 0),
        )
    tensors = np.zeros((count, 3, 3, *shape))
    for at, axes, weights in parts:
        for axis, weight in zip(axes, weights, strict=True):
            nearest = np.abs(_dot(groups[at], axis)).argmax(0)
            for n, tensor in enumerate(tensors):
                tensor[at] += axis[:, None] * axis * (weight * (nearest == n))
    totals = (tensors[:, 0, 0] + tensors[:, 1, 1] + tensors[:, 2, 2]) * (2 * filled >= pixels)
    principal = np.linalg.eigh(np.moveaxis(tensors, (1, 2), (-2, -1)))[1][..., 2]
    return Fibres.of(np.moveaxis(principal, -1, 1), totals / filled.clip(1))
