"""A Nissl section: rows of glia along known curves, a crossing, grey matter, uneven stain and glass.

Angles are the paper's: degrees anticlockwise from image right, with y up. Grey levels are its 0.8 for
tissue and 0.3 for cells.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel
from fbdist.files.location import Location
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.geometry.tiling import Tiling, rounded_block
from fbdist.methods.field import DIRECTION_UNIT, stored_directions
from fbdist.methods.random import uniforms
from fbdist.phantoms.options import Options
from fbdist.phantoms.render import normal_noise
from fbdist.storage.layer import Encoding, Layer, write_together

Values = NDArray[np.float64]
GLASS, GREY, WHITE = range(3)
_GLASS_LEVEL, _TISSUE_LEVEL, _CELL_LEVEL = 0.94, 0.8, 0.3
#: The paper finds a variance under 1e-4 of the full range, which is 2% of the cells' contrast.
DEFAULT_NOISE = 0.02
#: Each square of this side holds one row of glia, one lone glial cell, or one neuron.
_ROW_UM, _LONE_UM, _NEURON_UM = 50.0, 60.0, 42.0
_GLIA_APART_UM, _MOST_GLIA, _ROW_WOBBLE_DEGREES, _BLUR_UM = 5.5, 7, 4.0, 1.5


class Truth(NamedTuple):
    #: GLASS, GREY or WHITE.
    kind: NDArray[Any]
    angle: Values
    #: That of the crossing fibres, or NaN.
    other_angle: Values


#: The truth at points x, y in micrometres, which broadcast.
Anatomy = Callable[[Any, Any], Truth]


def straight(angle: float, other_angle: float = math.nan) -> Anatomy:
    """White matter alone, with one family of straight fibres or two."""
    return lambda x, y: Truth._make(np.full(np.broadcast(x, y).shape, v) for v in (WHITE, angle, other_angle))


def gyrus(grid: Grid) -> Anatomy:
    """White matter in a rim of grey, on glass. Fibres arch over a point below; on the right others cross."""
    _, height, width = grid.extent_um

    def truth(x: Any, y: Any) -> Truth:
        u, v = 2 * x / width - 1, 2 * y / height - 1
        outward = (u * u) ** 2 + (v * v) ** 2
        kind = np.where(outward < 0.68**4, WHITE, np.where(outward < 0.92**4, GREY, GLASS))
        angle = np.degrees(np.arctan2(0.4 * width - x, 0.9 * height - y)) % 180
        return Truth(kind, angle, np.where(u > 0.3, (angle + 80) % 180, np.nan))

    return truth


@dataclass(frozen=True)
class StainedSection:
    grid: Grid
    anatomy: Anatomy
    seed: int = 0
    #: The standard deviation, as a fraction of the cells' contrast.
    noise: float = DEFAULT_NOISE
    #: By how much the stain's strength varies over the section, either way.
    unevenness: float = 0.25
    #: The share of cells that have a fifth of the usual contrast.
    pale_share: float = 0.0

    def truth(self, box: Box) -> Truth:
        """As (y, x) arrays."""
        _, y, x = self.grid.centres_um(box)
        return self.anatomy(x[None], y[:, None])

    def image(self, box: Box) -> NDArray[np.uint8]:
        """The pixels (y, x) of a box that is one section thick. They do not depend on the box."""
        _, y, x = self.grid.centres_um(box)
        cover = np.zeros(box.shape[1:], np.float32)
        _paint(cover, x, y, np.concatenate([self._rows(box), self._lone_glia(box), self._neurons(box)]))
        strength = 1 + self.unevenness * np.outer(np.cos(y / 310), np.sin(x / 240)).astype(np.float32)
        contrast = _TISSUE_LEVEL - _CELL_LEVEL
        stain = (_GLASS_LEVEL - _TISSUE_LEVEL + contrast * cover) * strength
        grey = _GLASS_LEVEL - stain * (self.truth(box).kind != GLASS)
        grey += self.noise * contrast * normal_noise(box, self.grid.shape, self.seed)[0]
        return np.rint(255 * grey).clip(0, 255).astype(np.uint8)

    def _sites(self, box: Box, side_um: float, kind: int) -> tuple[Values, Values, Callable[[int], Values]]:
        """A random point in each square of a lattice around the box, and each point's n-th random number."""
        _, y, x = self.grid.centres_um(box)
        j, i = np.meshgrid(*(np.arange(um[0] // side_um - 1, um[-1] // side_um + 2) for um in (y, x)))
        j, i = j.ravel().astype(np.int64), i.ravel().astype(np.int64)
        names = (((box.start[0] << 8) + int(side_um)) << 40) + (j + 1 << 20) + i + 1
        x, y = (i + uniforms(self.seed, names, 0)) * side_um, (j + uniforms(self.seed, names, 1)) * side_um
        kept = self.anatomy(x, y).kind == kind
        return x[kept], y[kept], lambda n: uniforms(self.seed, names[kept], n + 2)

    def _cells(self, x: Values, y: Values, radius: Values, turn: Values, *chances: Values) -> Values:
        """Rows of x, y, half length, half width, direction in radians, and contrast."""
        contrast = (0.85 + 0.3 * chances[0]) * np.where(chances[1] < self.pale_share, 0.2, 1)
        return np.stack([x, y, 1.1 * radius, radius / 1.1, turn, contrast], -1)

    def _rows(self, box: Box) -> Values:
        x, y, chance = self._sites(box, _ROW_UM, WHITE)
        _, angle, other = self.anatomy(x, y)
        wobble = _ROW_WOBBLE_DEGREES * math.sqrt(6) * (chance(0) - chance(1))
        turn = -np.radians(np.where(np.isfinite(other) & (chance(2) < 0.5), other, angle) + wobble)
        count, cells = 3 + np.floor(chance(3) * (_MOST_GLIA - 2)), []
        for n in range(_MOST_GLIA):
            size, aside, *chances = (chance(4 + 4 * n + m) for m in range(4))
            offset = ((n - (count - 1) / 2) * _GLIA_APART_UM + 1j * (aside - 0.5)) * np.exp(1j * turn)
            cells.append(self._cells(x + offset.real, y + offset.imag, 2.7 + 0.6 * size, turn, *chances))
            cells[-1] = cells[-1][n < count]
        return np.concatenate(cells)

    def _lone_glia(self, box: Box) -> Values:
        sites = [self._sites(box, _LONE_UM, kind) for kind in (WHITE, GREY)]
        return np.concatenate([self._cells(x, y, 2.5 + c(0), np.pi * c(1), c(2), c(3)) for x, y, c in sites])

    def _neurons(self, box: Box) -> Values:
        x, y, chance = self._sites(box, _NEURON_UM, GREY)
        return self._cells(x, y, 6 + 7 * chance(0), np.pi * chance(1), chance(2), chance(3))


@kernel
def _paint(cover: NDArray[np.float32], xs: Values, ys: Values, cells: Values) -> None:
    """Draw ellipses with blurred rims. Where they overlap, the stronger shows."""
    for n in range(len(cells)):
        x, y, length, width = cells[n, 0], cells[n, 1], cells[n, 2], cells[n, 3]
        cosine, sine, reach = math.cos(cells[n, 4]), math.sin(cells[n, 4]), length + 2 * _BLUR_UM
        left, right = np.searchsorted(xs, x - reach), np.searchsorted(xs, x + reach)
        for j in range(np.searchsorted(ys, y - reach), np.searchsorted(ys, y + reach)):
            for i in range(left, right):
                dx, dy = xs[i] - x, ys[j] - y
                out = math.hypot((dx * cosine + dy * sine) / length, (dy * cosine - dx * sine) / width)
                inside = min(1.0, max(0.0, 0.5 + (1 - out) * width / (2 * _BLUR_UM)))
                cover[j, i] = max(cover[j, i], cells[n, 5] * inside * inside * (3 - 2 * inside))


def write_nissl(out: Location, options: Options) -> None:
    """The scan, with `truth.ome.zarr` (the arching fibres) and `white_matter.ome.zarr` inside it."""
    grid = options.grid((1, 3720, 4960), (20.0, 0.645, 0.645))
    section = StainedSection(
        grid, gyrus(grid), options.seed, DEFAULT_NOISE if options.noise is None else options.noise
    )
    scan = Layer(out, grid, Encoding("uint8"))
    truth = Layer(out / "truth.ome.zarr", grid, Encoding("int16", DIRECTION_UNIT, 3, "axis"))
    white = Layer(out / "white_matter.ome.zarr", grid, Encoding("uint8", kind="label"))
    tiling = Tiling(grid.shape, rounded_block(grid.shape, 1024, flat=True))
    for layer in (scan, truth, white):
        layer.create(tiling.block)
    for box in tiling:
        kind, angle, _ = section.truth(box)
        turn, inside = np.radians(angle[None], dtype=np.float32), kind[None] == WHITE
        directions = stored_directions(np.stack([np.cos(turn), -np.sin(turn), 0 * turn]) * inside)
        write_together(
            box, [(scan, section.image(box)[None]), (truth, directions), (white, inside.view(np.uint8))]
        )
    for layer in (white, truth, scan):
        layer.publish()
