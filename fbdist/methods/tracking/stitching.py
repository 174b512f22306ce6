"""Joining the segments of particles into streamlines.

A streamline is its backward half reversed, then its forward half. Both halves start with the seed,
which appears once:

    b3 b2 b1 seed f1 f2 f3 f4
"""

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.methods.tracking.particles import Segments

Counts = NDArray[np.int64]


def half_steps(segments: Segments, first_seed: int, seeds: int, most_steps: int) -> tuple[Counts, Counts]:
    """The steps that each seed keeps forward and backward. Forward is −1 for a seed that laid no point.

    A streamline of more than `most_steps` is cut back from its longer end.
    """
    laid = np.bincount(segments["id"] - 2 * first_seed, segments["count"], 2 * seeds).astype(np.int64)
    forward, backward = laid[0::2] - 1, np.maximum(laid[1::2] - 1, 0)
    backward = np.minimum(backward, np.maximum(most_steps // 2, most_steps - forward))
    return np.minimum(forward, most_steps - backward), backward


@kernel
def place(
    segments: Segments,
    points: NDArray[np.int32],
    first_seed: int,
    seed_at: Counts,
    forward: Counts,
    backward: Counts,
    out: NDArray[np.int32],
) -> None:
    """Copy segments, whose points are exactly `points`, to their places in `out`.

    `seed_at` is each seed's own place, or −1 to leave it out.
    """
    for segment in segments:
        seed, first = segment["id"] // 2 - first_seed, segment["first"]
        if seed_at[seed] < 0:
            continue
        start = segment["start"] - segments[0]["start"]
        sign, steps = (-1, backward[seed]) if segment["id"] & 1 else (1, forward[seed])
        for n in range(min(segment["count"], steps + 1 - first)):
            source, target = np.uint64(start + n), np.uint64(seed_at[seed] + sign * (first + n))
            for c in range(3):
                out[target, c] = points[source, c]


@kernel
def repacked(segments: Segments, points: NDArray[np.int32]) -> NDArray[np.int32]:
    """The points in the order of the segments, whose starts are changed to match."""
    out, used = np.empty((segments["count"].sum(), 3), np.int32), 0
    for segment in segments:
        source = points[segment["start"] : segment["start"] + segment["count"]].reshape(-1)
        target = out[used:].reshape(-1)
        for n in range(len(source)):
            target[n] = source[n]
        segment["start"] = used
        used += segment["count"]
    return out
