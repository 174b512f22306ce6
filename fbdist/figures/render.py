"""Drawing lit tubes, surfaces and flat pictures with a depth buffer, in software and without perspective."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from fbdist.compiled import kernel, step
from fbdist.figures.colours import Pixels

Doubles = NDArray[np.floating[Any]]


class Tubes(NamedTuple):
    #: The ends (n, 2, xyz) of straight pieces, in micrometres, and the colour (n, 3) of each.
    ends: Doubles
    colours: Pixels
    radius_um: float


class Surface(NamedTuple):
    """Many copies of one mesh: (copy, vertex, 3) of each, and the vertices of each triangle."""

    points: Doubles
    colours: Pixels
    triangles: NDArray[np.int64]


class Card(NamedTuple):
    """A picture (row, column, RGBA) in space: its first corner, and its whole sides across and down."""

    pixels: Pixels
    corner: Doubles
    across: Doubles
    down: Doubles
    #: Behind all else, wherever it lies.
    is_backdrop: bool


@dataclass(frozen=True)
class Camera:
    #: Rows: the directions to the right, down and away.
    axes: Doubles
    centre_um: Doubles
    pixel_um: float
    shape: tuple[int, int]

    def seen(self, points_um: Doubles, fineness: int = 1) -> Doubles:
        """In pixels across, down and away."""
        middle = self.shape[1] / 2, self.shape[0] / 2, 0
        return ((points_um - self.centre_um) @ self.axes.T / self.pixel_um + middle) * fineness


def turned(axes: Doubles, azimuth: float, elevation: float) -> Doubles:
    """A camera's axes after it has gone some degrees around to the right, and then up."""
    (a, b), (c, d) = ((math.cos(t), math.sin(t)) for t in map(math.radians, (azimuth, elevation)))
    return np.array([[1, 0, 0], [0, c, -d], [0, d, c]]) @ np.array([[a, 0, b], [0, 1, 0], [-b, 0, a]]) @ axes


def render(camera: Camera, things: list[Tubes | Surface | Card], ground: int) -> Pixels:
    """Drawn twice as fine and averaged, unless the picture is very large."""
    fineness = 2 if math.prod(camera.shape) <= 3000**2 else 1
    rows, columns = (fineness * n for n in camera.shape)
    picture, depth = (
        np.full((rows, columns, 3), ground, np.uint8),
        np.full((rows, columns), np.inf, np.float32),
    )
    for thing in things:
        if isinstance(thing, Tubes):
            radius = max(thing.radius_um / camera.pixel_um * fineness, 0.8)
            _tubes(camera.seen(thing.ends, fineness), thing.colours, radius, picture, depth)
        elif isinstance(thing, Surface):
            _surfaces(camera.seen(thing.points, fineness), thing.colours, thing.triangles, picture, depth)
        else:
            corner, *others = camera.seen(
                thing.corner + np.array([0 * thing.down, thing.across, thing.down]), fineness
            )
            _card(
                thing.pixels,
                corner,
                others[0] - corner,
                others[1] - corner,
                thing.is_backdrop,
                picture,
                depth,
            )
    return np.asarray(Image.fromarray(picture).reduce(fineness))


@step
def _shade(picture: Pixels, j: int, i: int, colour: Any, x: float, y: float, z: float) -> None:
    """For a surface with this unit normal, under a light from above left of the eye."""
    facing = max(0.0, -0.35 * x - 0.45 * y - 0.82 * z)
    gloss = 70 * max(0.0, -0.18 * x - 0.24 * y - 0.954 * z) ** 24
    for c in range(3):
        picture[j, i, c] = min(255.0, colour[c] * (0.3 + 0.75 * facing) + gloss)


@kernel
def _tubes(ends: Doubles, colours: Pixels, radius: float, picture: Pixels, depth: Any) -> None:
    rows, columns = depth.shape
    for n in range(len(ends)):
        ax, ay, az, bx, by, bz = (
            ends[n, 0, 0],
            ends[n, 0, 1],
            ends[n, 0, 2],
            ends[n, 1, 0],
            ends[n, 1, 1],
            ends[n, 1, 2],
        )
        dx, dy = bx - ax, by - ay
        for j in range(max(0, int(min(ay, by) - radius)), min(rows, int(max(ay, by) + radius) + 1)):
            for i in range(max(0, int(min(ax, bx) - radius)), min(columns, int(max(ax, bx) + radius) + 1)):
                along = ((i + 0.5 - ax) * dx + (j + 0.5 - ay) * dy) / (dx * dx + dy * dy + 1e-12)
                along = min(max(along, 0.0), 1.0)
                x, y = (i + 0.5 - ax - along * dx) / radius, (j + 0.5 - ay - along * dy) / radius
                if x * x + y * y < 1:
                    z = -math.sqrt(1 - x * x - y * y)
                    away = az + along * (bz - az) + z * radius
                    if away < depth[j, i]:
                        depth[j, i] = away
                        _shade(picture, j, i, colours[n], x, y, z)


@kernel
def _surfaces(points: Doubles, colours: Pixels, triangles: Any, picture: Pixels, depth: Any) -> None:
    normals, mixed = np.empty(points.shape[1:]), np.empty(6)
    for copy in range(len(points)):
        p, normals[:] = points[copy], 0
        for a, b, c in triangles:
            for k in range(3):
                u, v = (k + 1) % 3, (k + 2) % 3
                part = (p[b, u] - p[a, u]) * (p[c, v] - p[a, v]) - (p[b, v] - p[a, v]) * (p[c, u] - p[a, u])
                normals[a, k] += part
                normals[b, k] += part
                normals[c, k] += part
        for a, b, c in triangles:
            _triangle(p, normals, colours[copy], a, b, c, mixed, picture, depth)


@step
def _triangle(
    p: Doubles,
    normals: Doubles,
    colours: Pixels,
    a: int,
    b: int,
    c: int,
    mixed: Doubles,
    picture: Pixels,
    depth: Any,
) -> None:
    bx, by, cx, cy = p[b, 0] - p[a, 0], p[b, 1] - p[a, 1], p[c, 0] - p[a, 0], p[c, 1] - p[a, 1]
    area, (rows, columns) = bx * cy - by * cx, depth.shape
    top, bottom = min(p[a, 1], p[b, 1], p[c, 1]), max(p[a, 1], p[b, 1], p[c, 1])
    left, right = min(p[a, 0], p[b, 0], p[c, 0]), max(p[a, 0], p[b, 0], p[c, 0])
    for j in range(max(0, int(top)), min(rows, int(bottom) + 1) if area else 0):
        for i in range(max(0, int(left)), min(columns, int(right) + 1)):
            x, y = i + 0.5 - p[a, 0], j + 0.5 - p[a, 1]
            v, w = (x * cy - y * cx) / area, (y * bx - x * by) / area
            u = 1 - v - w
            away = u * p[a, 2] + v * p[b, 2] + w * p[c, 2]
            if min(u, v, w) >= 0 and away < depth[j, i]:
                depth[j, i] = away
                for k in range(3):
                    mixed[k] = u * colours[a, k] + v * colours[b, k] + w * colours[c, k]
                    mixed[3 + k] = u * normals[a, k] + v * normals[b, k] + w * normals[c, k]
                size = math.copysign(
                    math.sqrt(mixed[3] ** 2 + mixed[4] ** 2 + mixed[5] ** 2) + 1e-30, -mixed[5]
                )
                _shade(picture, j, i, mixed, mixed[3] / size, mixed[4] / size, mixed[5] / size)


@kernel
def _card(
    pixels: Pixels, corner: Doubles, across: Doubles, down: Doubles, behind: bool, picture: Pixels, depth: Any
) -> None:
    area, (rows, columns, _) = across[0] * down[1] - across[1] * down[0], pixels.shape
    for j in range(depth.shape[0] if abs(area) > 1e-6 else 0):
        for i in range(depth.shape[1]):
            x, y = i + 0.5 - corner[0], j + 0.5 - corner[1]
            u, v = (x * down[1] - y * down[0]) / area, (y * across[0] - x * across[1]) / area
            away = 1e30 if behind else corner[2] + u * across[2] + v * down[2]
            if (
                0 <= u < 1
                and 0 <= v < 1
                and away < depth[j, i]
                and pixels[int(v * rows), int(u * columns), 3]
            ):
                depth[j, i] = away
                for c in range(3):
                    picture[j, i, c] = pixels[int(v * rows), int(u * columns), c]
