"""Nikon's ND2."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.files.location import Location
from fbdist.formats.planes import PlaneScan
from fbdist.formats.scan import ScanChoice, extra


class Nd2Scan(PlaneScan):
    format = "ND2"

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        with self._opened() as file:
            sizes = {axis.lower(): n for axis, n in file.sizes.items()}
            if strange := set(sizes) - set("ptzcyxs"):
                raise NotImplementedError(f"its loop {min(strange).upper()} is not supported")
            self.loops = {axis: n for axis, n in sizes.items() if axis in "ptz"}
            self.frame = {axis: n for axis, n in sizes.items() if axis in "cyxs"}
            self._lay_out(self.loops, self.frame, file.dtype)
            last = {axis: self.axes.picks.get(axis, n - 1) for axis, n in self.loops.items()}
            if self._number(last) >= file.attributes.sequenceCount:  # The library would give zeros.
                raise InputError(
                    f"{location}: holds {file.attributes.sequenceCount} of "
                    f"{math.prod(self.loops.values())} frames, as "
                    "its recording was stopped. Pick an earlier `time` or `dataset`, or export what there is."
                )
            if location.is_local and not file.is_legacy and not file.attributes.compressionType:
                self.grain = 1, 1, 1  # It is mapped into memory, so only the rows that are wanted are read.
            volume = (
                file.metadata.channels[0].volume if not file.is_legacy and file.metadata.channels else None
            )
            if volume and volume.axesCalibrated[0]:
                x, y, z = volume.axesCalibration
                self._state((z if volume.axesCalibrated[2] and "z" in self.loops else None, y, x))

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with self.location.open() as stream, extra(self.location, "nd2", "nd2").ND2File(stream) as file:
            yield file

    def _number(self, place: dict[str, Any]) -> int:
        return int(np.ravel_multi_index([0, *(place[a] for a in self.loops)], [1, *self.loops.values()]))

    def _planes(self, places: list[dict[str, int]]) -> Iterator[NDArray[Any]]:
        with self._opened() as file:
            for place in places:
                yield file.read_frame(self._number(place))
