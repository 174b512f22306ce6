"""Directions counted by elevation and azimuth about a pole (Kjer et al. 2025)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.methods.field import DIRECTION_UNIT

Counts = NDArray[np.int64]


@dataclass(frozen=True)
class Bins:
    """Elevation runs from −90° to 90°. Azimuth runs from −180° to 180°, about the pole z from x toward y,
    about x from y toward z, and about y from z toward x."""

    pole: str
    side_deg: int

    @property
    def axes(self) -> tuple[int, int, int]:
        """The components at azimuth 0°, at azimuth 90° and at the pole."""
        pole = "xyz".index(self.pole)
        return (pole + 1) % 3, (pole + 2) % 3, pole

    @property
    def edges_deg(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        return np.arange(-90.0, 91, self.side_deg), np.arange(-180.0, 181, self.side_deg)

    @property
    def centres_deg(self) -> tuple[NDArray[np.float64], ...]:
        """Elevation and azimuth, each (elevation, azimuth)."""
        return tuple(np.meshgrid(*(edges[1:] - self.side_deg / 2 for edges in self.edges_deg), indexing="ij"))

    @property
    def directions(self) -> NDArray[np.float64]:
        up, around = np.radians(self.centres_deg)
        out = np.empty((*up.shape, 3))
        out[..., self.axes] = np.stack(
            [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1
        )
        return out

    def count(self, directions: NDArray[np.int16], inside: NDArray[np.bool_]) -> tuple[Counts, Counts]:
        """The histogram of stored directions (3, ...), and the sum of their d·dᵀ in stored units."""
        rows = 180 // self.side_deg
        elevation = np.degrees(np.arcsin(np.arange(-DIRECTION_UNIT, DIRECTION_UNIT + 1) / DIRECTION_UNIT))
        row_of = np.minimum((elevation + 90) // self.side_deg, rows - 1).astype(np.uint8)
        counts, scatter = np.zeros((rows, 2 * rows), np.int64), np.zeros((3, 3), np.int64)
        vectors = np.ascontiguousarray(directions).reshape(3, -1)
        _count(vectors, np.ascontiguousarray(inside).reshape(-1), self.axes, row_of, counts, scatter)
        return counts, scatter

    def density(self, counts: Counts) -> NDArray[np.float64]:
        """Probability per steradian. An axis counts half at each of its ends."""
        both = counts + np.roll(counts[::-1], len(counts), 1)
        areas = np.diff(np.sin(np.radians(self.edges_deg[0]))) * math.radians(self.side_deg)
        return both / max(1, both.sum()) / areas[:, None]


@kernel
def _count(
    vectors: NDArray[np.int16],
    inside: NDArray[np.bool_],
    axes: tuple[int, int, int],
    row_of: NDArray[np.uint8],
    counts: Counts,
    scatter: Counts,
) -> None:
    rows = len(counts)
    for n in range(len(inside)):
        if inside[n]:
            turn = math.atan2(np.float64(vectors[axes[1], n]), np.float64(vectors[axes[0], n])) / math.pi + 1
            counts[row_of[vectors[axes[2], n] + DIRECTION_UNIT], min(int(turn * rows), 2 * rows - 1)] += 1
            for a in range(3):
                for b in range(3):
                    scatter[a, b] += np.int64(vectors[a, n]) * vectors[b, n]
