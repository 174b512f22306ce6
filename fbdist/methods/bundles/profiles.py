"""Making the streamlines of a bundle run the same way, so that their points can be averaged in turn."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Curves = NDArray[np.floating[Any]]


def oriented_like(curves: Curves, reference: Curves) -> Curves:
    """Each of (curve, point, xyz), reversed if it then lies nearer to the reference."""
    direct, flipped = (np.linalg.norm(c - reference, axis=2).sum(1) for c in (curves, curves[:, ::-1]))
    return np.where((flipped < direct)[:, None, None], curves[:, ::-1], curves)


def mean_curve(curves: Curves) -> Curves:
    """It runs up the axis along which its ends lie farthest apart, so that it is alike in every sample."""
    mean = curves[np.linalg.norm(curves[:, -1] - curves[:, 0], axis=1).argmax()]
    for _ in range(3):
        mean = oriented_like(curves, mean).mean(0, np.float64)
    chord = mean[-1] - mean[0]
    return mean if chord[np.abs(chord).argmax()] > 0 else mean[::-1]


def from_first_to_last(
    in_first: NDArray[np.bool_], in_last: NDArray[np.bool_], clip: bool
) -> NDArray[np.intp]:
    """The points of a streamline in order from one region to another; with `clip`, only those between."""
    order = np.arange(len(in_first))
    if not (in_first.any() and in_last.any()):
        return order[:0]
    if order[in_first].mean() > order[in_last].mean():
        order, in_first, in_last = order[::-1], in_first[::-1], in_last[::-1]
    if not clip:
        return order
    entered = int(in_first.argmax())
    arrived = entered + int(in_last[entered:].argmax())
    return order[np.flatnonzero(in_first[: arrived + 1])[-1] : arrived + 1]
