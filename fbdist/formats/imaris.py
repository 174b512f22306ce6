"""Imaris `.ims`, and the files of single channels that one may link to."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from fbdist.errors import InputError
from fbdist.formats.axes import Axes, pick
from fbdist.formats.hdf5 import Hdf5Scan
from fbdist.formats.hdf5_links import Node, find
from fbdist.formats.numbers import decimal
from fbdist.formats.scan import reduction
from fbdist.geometry.units import micrometres_per


class ImarisScan(Hdf5Scan):
    format = "Imaris"

    def _choose(self, root: Any) -> list[Node]:
        chosen = self.selection
        if (chosen.dataset or "").strip("/").endswith("/Data"):
            self._each = replace(chosen, channel=None, time=None)
            return super()._choose(root)
        group = root.get("DataSet", root)
        path = f"{group.name}/ResolutionLevel {self._choose_level(_count(group, 'ResolutionLevel'))}"
        if "DataSet" in root:
            path += f"/TimePoint {pick(self.location, 'time', _count(root[path], 'TimePoint'), chosen.time)}"
            path += (
                f"/Channel {pick(self.location, 'channel', _count(root[path], 'Channel'), chosen.channel)}"
            )
            self._each = replace(chosen, channel=None, time=None)
        if chosen.dataset:
            raise InputError(
                f"{self.location}: holds one image. Remove `dataset`, and use `channel`, `time` and `level`."
            )
        if (node := find(self.location, f"{path}/Data")) is None:
            raise KeyError(f"{path}/Data")
        return [node]

    def _axes_of(self, data: Any) -> Axes:
        """Its arrays are padded to whole chunks."""
        sizes = [
            int(_word(data.parent, f"ImageSize{axis}") or n)
            for axis, n in zip("ZYX", data.shape, strict=False)
        ]
        return Axes(self.location, list(map(min, sizes, data.shape)), None, self._each)

    def _place(self, data: Any) -> None:
        if (node := find(self.location, "DataSetInfo/Image")) is None:
            if "element_size_um" in data.attrs:
                self._state(self.axes.spatial(data.attrs["element_size_um"][::-1].tolist(), None))
            return
        with node.opened() as image:
            unit = micrometres_per(_word(image, "Unit") or "um") or np.nan
            low, high = (
                [decimal(_word(image, f"{end}{n}") or 0) * unit for n in (2, 1, 0)]
                for end in ("ExtMin", "ExtMax")
            )
            counts = [int(_word(image, axis) or n) for axis, n in zip("ZYX", self.axes.sizes, strict=True)]
        sides = [(b - a) / count for a, b, count in zip(low, high, counts, strict=True)]
        centre = [a + side / 2 for a, side in zip(low, sides, strict=True)]
        factors = list(map(reduction, counts, self.axes.sizes))
        self._state_level(*(self.axes.spatial(values, 0) for values in (sides, centre, factors)))


def _count(group: Any, word: str) -> int:
    names = set(group)
    return next(n for n in itertools.count() if f"{word} {n}" not in names)


def _word(node: Any, name: str) -> str:
    """Imaris spells a value as an array of letters."""
    parts = np.ravel(node.attrs.get(name, [])).tolist()
    word = b"".join(part if isinstance(part, bytes) else str(part).encode() for part in parts)
    return word.replace(b"\xc2\xb5", b"u").replace(b"\xb5", b"u").decode(errors="replace").strip("\0 ")
