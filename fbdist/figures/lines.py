"""Drawing lit, depth-sorted lines into an image, in NumPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from fbdist.figures.colours import direction_colour

Floats = NDArray[np.float32]
#: Lines are drawn this many times larger, and averaged down, to smooth them.
_FINE = 2
_MOST_DOTS = 700_000


@dataclass(frozen=True)
class Segments:
    """Straight pieces of streamlines: their ends (n, 3), as x, y, z in µm from the scan's first voxel."""

    starts: Floats
    ends: Floats
    #: The number of each piece's streamline.
    owners: NDArray[np.int64]

    @classmethod
    def of(cls, points: NDArray[Any], counts: NDArray[np.int64], every: int = 1) -> "Segments":
        """From streamlines that lie end to end, keeping every n-th point and the last."""
        owners = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(points)) - (np.cumsum(counts) - counts)[owners]
        kept = np.flatnonzero((rank % every == 0) | (rank == counts[owners] - 1))
        joined = owners[kept[:-1]] == owners[kept[1:]]
        first, second = kept[:-1][joined], kept[1:][joined]
        return cls(points[first], points[second], owners[first])

    def selected(self, keep: NDArray[np.bool_]) -> "Segments":
        return Segments(self.starts[keep], self.ends[keep], self.owners[keep])


def draw(
    segments: Segments, camera: Floats, corner: Floats, shape: tuple[int, int], flat: bool, lit: bool = True
) -> Image.Image:
    """An RGBA image. The rows of `camera` take a point, less `corner`, to pixels across, down and nearer."""
    height, width = (_FINE * n for n in shape)
    canvas = np.zeros((height + 1) * (width + 1), np.uint32)
    if len(segments.owners):
        along = segments.ends - segments.starts
        start, step = (np.einsum("ij,nj->in", camera * _FINE, v) for v in (segments.starts - corner, along))
        colour = direction_colour(along.T, flat).astype(np.float32) * 0.88 + 30
        if lit:
            colour *= _lighting(start, step, segments.owners)[:, None]
        packed = np.full((len(colour), 4), 255, np.uint8)
        packed[:, :3] = colour.clip(0, 255)

        dots = np.ceil(np.abs(step[:2]).max(0) / 1.5).astype(np.int64).clip(1, max(height, width))
        order = np.flatnonzero(np.cumsum(dots) <= _MOST_DOTS)
        order = order[np.argsort(start[2, order])]
        piece = np.repeat(order, dots[order])
        fraction = np.arange(len(piece)) - np.repeat(np.cumsum(dots[order]) - dots[order], dots[order])
        fraction = (fraction / dots[piece]).astype(np.float32)
        x, y = ((start[n][piece] + fraction * step[n][piece] - 0.5) for n in range(2))
        seen = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        at = y[seen].astype(np.int32) * (width + 1) + x[seen].astype(np.int32)
        # Of the dots on one pixel the last stays, and they are in order of nearness.
        canvas[at[:, None] + np.array([0, 1, width + 1, width + 2], np.int32)] = packed.view(np.uint32)[
            piece[seen]
        ]
    image = Image.frombuffer("RGBa", (width + 1, height + 1), canvas, "raw", "RGBa", 0, 1)
    return image.reduce(_FINE, (0, 0, width, height)).convert("RGBA")


def _lighting(start: Floats, step: Floats, owners: NDArray[np.int64]) -> Floats:
    """Bright across the light and near the eye. Each line has its own shade, to part it from the next."""
    facing = (0.4 * step[0] + 0.5 * step[1] - 0.77 * step[2]) ** 2 / ((step**2).sum(0) + 1e-20)
    nearness = (start[2] - start[2].min()) / (np.ptp(start[2]) + 1e-20)
    shade = 0.62 + 0.38 * (owners * 0.618034 % 1)
    return ((1.45 - 0.45 * facing) * (0.6 + 0.4 * nearness) * shade).astype(np.float32)
