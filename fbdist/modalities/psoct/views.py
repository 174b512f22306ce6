"""All views of a box, brought onto one grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.engine.stage import Item
from fbdist.geometry.box import Box, Shape
from fbdist.methods.planar.raster import Places, Raster, centres, mapped, shifted
from fbdist.methods.psoct.angles import doubled, halved
from fbdist.modalities.psoct.maps import EnFace, Maps
from fbdist.modalities.psoct.pictures import box_under
from fbdist.modalities.psoct.registration import ViewWarp
from fbdist.storage.note import Note


@dataclass(frozen=True)
class Views:
    maps: Sequence[Maps]
    #: (view, 2, 3), by `view_frame`.
    frames: NDArray[np.float64]
    #: By view, for those that are registered.
    warps: dict[int, ViewWarp] = field(default_factory=dict)
    alignment: Note | None = None

    @property
    def shape(self) -> Shape:
        return self.maps[0].shape

    @property
    def reads(self) -> Sequence[Item]:
        found = [
            *(item for maps in self.maps for item in maps.reads),
            *(w.layer for w in self.warps.values()),
        ]
        return [*found, self.alignment] if self.alignment else found

    @property
    def settings(self) -> Any:
        return {"maps": [maps.settings for maps in self.maps], "frames": self.frames.round(12).tolist()}

    @property
    def pixel_bytes(self) -> int:
        resampling = 140 if self.warps or self.alignment else 0
        return 16 * len(self.maps) + max(maps.pixel_bytes for maps in self.maps) // 2 + resampling

    def frames_of(self, section: int) -> NDArray[np.float64]:
        """A section that is turned into place takes its beams with it."""
        if self.alignment is None:
            return self.frames
        turn = math.radians(self.alignment.value[section]["turn"])
        c, s = math.cos(turn), math.sin(turn)
        return self.frames @ np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])

    def read(self, box: Box) -> list[EnFace]:
        """Of a box one section thick."""
        section, places = box.start[0], centres(box.start[1:], box.shape[1:])
        if self.alignment:
            places = mapped(places, np.array(self.alignment.value[section]["matrix"]))
        views = []
        for n, maps in enumerate(self.maps):
            if warp := self.warps.get(n):
                moves = warp.around(section, places).at(places, extend=True)
                strength, angle = _resampled(maps, section, shifted(places, moves))
                views.append((strength, angle - moves[2]))
            else:
                views.append(_resampled(maps, section, places) if self.alignment else maps.read(box))
        return views


def _resampled(maps: Maps, section: int, places: Places) -> EnFace:
    box = box_under(places, section, maps.shape)
    strength, cosine, sine = Raster(doubled(*maps.read(box))[:, 0], 1, box.start[1:]).at(places)
    return np.where(np.isnan(sine), sine, strength)[None], halved(cosine, sine)[None]
