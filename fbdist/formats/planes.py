"""What the formats share whose libraries give one whole slice at a time."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.formats.axes import Axes
from fbdist.formats.scan import Scan, voxel_type
from fbdist.geometry.box import Box


class PlaneScan(Scan):
    inflation = 2

    def _lay_out(self, outer: dict[str, int], inner: dict[str, int], dtype: Any) -> None:
        """The axes that number its planes, and those of one plane."""
        sizes = {letter: n for letter, n in outer.items() if n > 1 or letter == "z"}
        self._outer = [letter for letter in outer if letter in sizes]
        self.axes = Axes(
            self.location, [*sizes.values(), *inner.values()], "".join(sizes | inner), self.selection
        )
        self.shape, self.dtype = (
            self.axes.shape,
            voxel_type(self.location, dtype, self.selection.allow_complex),
        )
        self.grain = self.axes.spatial([1] * len(sizes) + list(inner.values()), 1)
        self.inflation *= inner.get("c", 1) * inner.get("s", 1)

    @abstractmethod
    def _planes(self, places: list[dict[str, int]]) -> Iterator[NDArray[Any]]:
        """The plane at each place along the outer axes. It need last only until the next is asked for."""

    def _read(self, box: Box) -> NDArray[Any]:
        index, count = self.axes.index(box), len(self._outer)
        spans = [range(i.start, i.stop) if isinstance(i, slice) else range(i, i + 1) for i in index[:count]]
        places = [
            {letter: span[i] for letter, span, i in zip(self._outer, spans, at, strict=True)}
            for at in np.ndindex(*map(len, spans))
        ]
        outer, inner = (
            [i.stop - i.start for i in part if isinstance(i, slice)]
            for part in (index[:count], index[count:])
        )
        out = np.empty((len(places), *inner), self.dtype)
        for k, plane in enumerate(self._planes(places)):
            out[k] = plane[index[count:]]
        return self.axes.arranged(out.reshape(outer + inner))
