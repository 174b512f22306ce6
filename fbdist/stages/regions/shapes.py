"""Boxes, spheres, and regions made of others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Triple
from fbdist.geometry.grid import Grid
from fbdist.stages.sources import Region


@dataclass(frozen=True)
class BoxRegion:
    """From `low_um` up to `high_um`, both (z, y, x)."""

    low_um: Triple
    high_um: Triple
    reads: Sequence[Item] = ()

    @property
    def settings(self) -> Any:
        return {"box_um": [list(map(str, self.low_um)), list(map(str, self.high_um))]}

    def on(self, grid: Grid, box: Box) -> NDArray[np.bool_]:
        axes = zip(np.ix_(*grid.centres_um(box)), self.low_um, self.high_um, strict=True)
        z, y, x = ((um >= low) & (um < high) for um, low, high in axes)
        return z & y & x


@dataclass(frozen=True)
class SphereRegion:
    centre_um: Triple
    radius_um: float
    reads: Sequence[Item] = ()

    @property
    def settings(self) -> Any:
        return {"centre_um": self.centre_um, "radius_um": self.radius_um}

    def on(self, grid: Grid, box: Box) -> NDArray[np.bool_]:
        z, y, x = ((um - c) ** 2 for um, c in zip(np.ix_(*grid.centres_um(box)), self.centre_um, strict=True))
        return y + x <= self.radius_um**2 * (1 + 1e-9) - z


@dataclass(frozen=True)
class Combined:
    """What lies in all of `every`, in one of `some` if there are any, and in none of `none`."""

    every: Sequence[Region] = ()
    some: Sequence[Region] = ()
    none: Sequence[Region] = ()

    @property
    def reads(self) -> Sequence[Item]:
        return [item for part in (*self.every, *self.some, *self.none) for item in part.reads]

    @property
    def settings(self) -> Any:
        return [[part.settings for part in parts] for parts in (self.every, self.some, self.none)]

    def on(self, grid: Grid, box: Box) -> NDArray[np.bool_]:
        inside = np.full(box.shape, not self.some)
        for part in self.some:
            inside |= part.on(grid, box)
        for part, wanted in [*((p, False) for p in self.none), *((p, True) for p in self.every)]:
            if inside.any():  # Once nothing is left, nothing more is read.
                inside &= part.on(grid, box) == wanted
        return inside
