"""A known 3D fibre field for PS-OCT, and what a beam sees of it. Places are in pixels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.grid import Grid

Array = NDArray[Any]
#: Of the corpus callosum in Liu et al. 2024.
BIREFRINGENCE = 6.2e-4
_WAVES = 24


@dataclass(frozen=True)
class Brainstem:
    """An oval of tissue whose fibres circle its centre, dipping and rising by 35°.

    A straight bundle climbs through it from the first section to the last.
    """

    grid: Grid
    seed: int = 0

    @property
    def bundle_radius(self) -> float:
        return 0.14 * min(self.grid.shape[1:])

    def bundle_centre(self, section: float) -> tuple[float, float]:
        """(y, x). The bundle moves by at most half its radius from one section to the next."""
        depth, rows, columns = self.grid.shape
        stride = min(1 / max(depth - 1, 1) * 0.4 * min(rows, columns), self.bundle_radius / 2)
        along = (section - (depth - 1) / 2) * stride
        return (rows - 1) / 2 + 0.6 * along, (columns - 1) / 2 + 0.8 * along

    @property
    def bundle_axis(self) -> Array:
        """(x, y, z)."""
        (y0, x0), (y1, x1), (dz, dy, dx) = self.bundle_centre(0), self.bundle_centre(1), self.grid.voxel_um
        axis = np.array([(x1 - x0) * dx, (y1 - y0) * dy, dz])
        return (axis / np.linalg.norm(axis)).astype(np.float32)

    def in_bundle(self, section: int, y: Array, x: Array) -> Array:
        row, column = self.bundle_centre(section)
        return (y - row) ** 2 + (x - column) ** 2 < self.bundle_radius**2

    def _from_centre(self, y: Array, x: Array) -> tuple[Array, Array]:
        _, rows, columns = self.grid.shape
        return (y - (rows - 1) / 2) / (0.46 * rows), (x - (columns - 1) / 2) / (0.46 * columns)

    def birefringence(self, y: Array, x: Array) -> Array:
        """True birefringence, alike in all sections. It is zero outside the tissue."""
        v, u = self._from_centre(y, x)
        inside = u * u + v * v < 1
        random, mottle = np.random.default_rng(self.seed), np.zeros(inside.shape, np.float32)
        for wavelength in np.geomspace(7, 160, _WAVES).tolist() if inside.any() else []:
            heading, phase = random.uniform(0, 2 * math.pi, 2).tolist()
            per_y, per_x = (2 * math.pi / wavelength * part(heading) for part in (math.sin, math.cos))
            mottle += np.sin(y * per_y + (x * per_x + phase))
        return BIREFRINGENCE * (1 + 0.4 * np.tanh(mottle / math.sqrt(_WAVES))) * inside

    def circling_axes(self, y: Array, x: Array) -> Array:
        """(3, y, x): the axes outside the bundle."""
        v, u = self._from_centre(y, x)
        heading, rise = np.arctan2(u, -v), math.radians(35) * np.sin(3 * u + 2 * v)
        return np.stack([np.cos(heading) * np.cos(rise), np.sin(heading) * np.cos(rise), np.sin(rise)])


def apparent(axes: Array, tilt: float) -> tuple[Array, Array]:
    """The vector that a beam tilted about y measures for axes (3, ...) of unit birefringence."""
    a, b = axes[0] * math.cos(math.radians(tilt)) - axes[2] * math.sin(math.radians(tilt)), axes[1]
    sine = np.sqrt(a * a + b * b)
    return a * sine, b * sine


def misaligned(y: Array, x: Array, shape: tuple[int, ...], tilt: float) -> tuple[Array, Array, Array]:
    """Where pixels of a tilted view lie in the tissue (y, x), and how many degrees it appears turned there.

    The view is foreshortened, turned by 2°, shifted, and rippled by a pixel and a half.
    """
    row, column, wave = (shape[1] - 1) / 2, (shape[2] - 1) / 2, 2 * math.pi / 300
    c, s, stretch = math.cos(math.radians(2)), math.sin(math.radians(2)), 1 / math.cos(math.radians(tilt))
    v, u = y - row, (x - column) * stretch
    tissue_y = row + s * u + c * v - 2.6 + 1.5 * np.sin(wave * x)
    tissue_x = column + c * u - s * v + 4.3 + 1.5 * np.cos(wave * y)
    curl = s * stretch + s + 1.5 * wave * (np.cos(wave * x) + np.sin(wave * y))
    return tissue_y, tissue_x, -np.degrees(np.arctan2(curl, c * stretch + c))
