"""Leica's LIF: several images, each one plain array."""

import itertools
import math
from typing import Any

from fbdist.files.location import Location
from fbdist.formats.binary import BinaryScan
from fbdist.formats.scan import ScanChoice, choose_image, extra
from fbdist.geometry.box import three
from fbdist.geometry.units import micrometres_per

_BLUE = "3"


class LifScan(BinaryScan):
    """An image with tiles, or with another axis that is not space, time or channel, counts as several."""

    format = "LIF"

    def __init__(self, location: Location, selection: ScanChoice) -> None:
        self.location, self.selection = location, selection
        with location.open() as stream, extra(location, "liffile", "lif").LifFile(stream) as file:
            views: dict[str, tuple[Any, tuple[int, ...]]] = {}
            for image in (image for image in file.images if not image.is_flim):
                counts = [n for axis, n in image.sizes.items() if axis not in set("TCZYXS")]
                for number, place in enumerate(itertools.product(*map(range, counts))):
                    name = image.path + f"/{number}" * bool(counts)
                    views[name + f" ({len(views)})" * (name in views)] = image, place
            listed = {
                name: " ".join(f"{a} {n}" for a, n in image.sizes.items())
                for name, (image, _) in views.items()
            }
            self._open(*list(views.values())[choose_image(location, listed, selection.dataset)])

    def _open(self, image: Any, place: tuple[int, ...]) -> None:
        axes, description = list(image.sizes), image.xml_element.find("./Data/Image/ImageDescription")
        others = iter("0123456789")
        letters = "".join(axis.lower() if axis in set("TCZYXS") else next(others) for axis in axes)
        if "y" not in letters and "z" in letters:
            letters = letters.replace("z", "y")
            self._warn("is a section through the depth, whose z is read as y.")
        self._lay_out(self.location, image.memory_block.offset, image.shape, image.dtype, letters)
        self.axes.picks |= {str(n): at for n, at in enumerate(place)}
        dimensions = {
            "XYZ"[n - 1]: d
            for d in description.iterfind(".//DimensionDescription")
            if (n := int(d.get("DimID"))) <= 3
        }
        if "S" in axes:
            first = min(description.iterfind(".//ChannelDescription"), key=lambda c: int(c.get("BytesInc")))
            self.axes.backwards = "s" * (first.get("ChannelTag") == _BLUE)
            if "Y" in dimensions:  # Rows of colours may be padded.
                width = int(dimensions["Y"].get("BytesInc")) // (image.shape[-1] * image.dtype.itemsize)
                self.axes.sizes = (*image.shape[:-2], width, image.shape[-1])
        if image.memory_block.size < math.prod(self.axes.sizes) * image.dtype.itemsize:
            raise EOFError("it holds fewer slices than it describes, as when a recording was stopped")
        along = self.axes.spatial(
            [_ticks(dimensions[axis]) if axis in dimensions else (0, 0) for axis in axes], (0, 0)
        )
        self._state(three(step for _, step in along), three(start for start, _ in along))


def _ticks(dimension: Any) -> tuple[float, float]:
    """The first position and the step. Its length runs from the first centre to the last."""
    unit = micrometres_per(dimension.get("Unit")) or 0
    start, length, count = (float(dimension.get(key)) for key in ("Origin", "Length", "NumberOfElements"))
    return start * unit, length * unit / (count - 1)
