"""The ESRF data format, of one frame or several."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numpy.typing import NDArray

from fbdist.files.location import Location
from fbdist.formats.numbers import decimal
from fbdist.formats.planes import PlaneScan
from fbdist.formats.scan import ScanChoice, extra


class EdfScan(PlaneScan):
    format, inflation = "EDF", 3

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        with self._opened() as image:
            frame = image.get_frame(0)
            letters = "zyx"[-len(frame.shape) :]
            outer = {"t" if "z" in letters else "z": image.nframes}
            self._lay_out(
                outer if image.nframes > 1 else {}, dict(zip(letters, frame.shape, strict=True)), frame.dtype
            )
            metres = (frame.header.get(f"PSize_{n}", "0").split()[0] for n in (3, 2, 1))
            self._state([decimal(side) * 1e6 for side in metres])

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with self.location.open() as file:
            file.lock = threading.Lock()  # type: ignore[attr-defined]  # as on the library's own files
            image = extra(self.location, "fabio.edfimage", "edf").EdfImage().read(file)
            if image.incomplete_file:  # The library would pad it with zeros.
                raise EOFError("it is truncated")
            yield image

    def _planes(self, places: list[dict[str, int]]) -> Iterator[NDArray[Any]]:
        with self._opened() as image:
            for place in places:
                frame = image.get_frame(sum(place.values()))
                yield frame.data
                frame.data = None
