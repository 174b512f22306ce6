"""A box of another scan."""

from typing import Any

from numpy.typing import NDArray

from fbdist.formats.scan import Scan
from fbdist.geometry.box import Box, three


class CroppedScan(Scan):
    format = "a cropped scan"

    def __init__(self, whole: Scan, box: Box) -> None:
        self.whole, self.box, self.shape = whole, box, box.shape
        for name in ("location", "dtype", "chunked", "sequential", "flat", "grain", "inflation", "warnings"):
            setattr(self, name, getattr(whole, name))
        self.parts, self.hollow, self.overhead = whole.parts, whole.hollow, whole.overhead

    def _read(self, box: Box) -> NDArray[Any]:
        return self.whole.read(box.relative_to(Box(three(-a for a in self.box.start), self.box.stop)))

    def identity(self) -> str:
        return f"{self.whole.identity()} {self.box}"
