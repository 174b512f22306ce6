"""All views of a box, brought onto one grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape
from fbdist.geometry.grid import Grid
from fbdist.methods.planar.raster import Places, Raster, box_under, centres, shifted
from fbdist.methods.psoct.angles import doubled, halved
from fbdist.modalities.psoct.maps import EnFace, Maps
from fbdist.modalities.psoct.registration import ViewWarp
from fbdist.stages.ingest.filters import Filter


@dataclass(frozen=True)
class Views:
    maps: Sequence[Maps]
    #: (view, 2, 3), by `view_frame`.
    frames: NDArray[np.float64]
    #: By view, for those that are registered.
    warps: dict[int, ViewWarp] = field(default_factory=dict)
    #: By view, for those that have any: what each section is multiplied by.
    gains: dict[int, list[float]] = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        return self.maps[0].shape

    @property
    def reads(self) -> Sequence[Item]:
        return [*(item for maps in self.maps for item in maps.reads), *(w.layer for w in self.warps.values())]

    @property
    def settings(self) -> Any:
        found = {"maps": [maps.settings for maps in self.maps], "frames": self.frames.round(12).tolist()}
        return found | ({"gains": self.gains} if self.gains else {})

    @property
    def pixel_bytes(self) -> int:
        resampling = 140 if self.warps else 0
        return 16 * len(self.maps) + max(maps.pixel_bytes for maps in self.maps) // 2 + resampling

    def read(self, box: Box) -> list[EnFace]:
        """Of a box one section thick."""
        section, places, views = box.start[0], centres(box.start[1:], box.shape[1:]), []
        for n, maps in enumerate(self.maps):
            if warp := self.warps.get(n):
                moves = warp.around(section, places).at(places, extend=True)
                strength, angle = _resampled(maps, section, shifted(places, moves))
                angle -= moves[2]
            else:
                strength, angle = maps.read(box)
            views.append(
                (strength * np.float32(self.gains[n][section]) if n in self.gains else strength, angle)
            )
        return views


class Birefringence(Filter):
    """The sum over the views, by which sections are compared."""

    def __init__(self, views: Views, grid: Grid) -> None:
        self.views, self.grid, self.dtype = views, grid, np.dtype(np.float32)
        self.reads, self.settings = views.reads, [views.settings]

    def read(self, box: Box) -> NDArray[Any]:
        return np.sum([strength for strength, _ in self.views.read(box)], 0)

    def task_bytes(self, block: Shape) -> int:
        return self.views.pixel_bytes * Box.of(block).size


def _resampled(maps: Maps, section: int, places: Places) -> EnFace:
    box = box_under(places, section, maps.shape)
    strength, cosine, sine = Raster(doubled(*maps.read(box))[:, 0], 1, box.start[1:]).at(places)
    return np.where(np.isnan(sine), sine, strength)[None], halved(cosine, sine)[None]
