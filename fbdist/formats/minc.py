"""MINC 2: HDF5 whose integers are scaled to a range of real values, slice by slice."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.formats.hdf5 import Hdf5Scan
from fbdist.formats.hdf5_links import Node, text
from fbdist.geometry.units import micrometres_per


class MincScan(Hdf5Scan):
    """Its spatial dimensions are z, y and x in their stored order, and its world is NIfTI's."""

    format = "MINC"

    def _choose(self, root: Any) -> list[Node]:
        return (
            super()._choose(root)
            if self.selection.dataset
            else [Node(self.location, "minc-2.0/image/0/image")]
        )

    def _letters(self, data: Any) -> str | None:
        names = text(data, "dimorder").split(",")
        space = iter("zyx"[-sum(name.endswith("space") for name in names) :])
        return (
            "".join(next(space) if n.endswith("space") else "t" if n == "time" else "c" for n in names)
            or None
        )

    def _note_values(self, data: Any) -> None:
        if data.dtype.kind in "iu" and "image-max" in data.parent:
            limits = np.iinfo(data.dtype)
            least, most = data.attrs.get("valid_range", (limits.min, limits.max))
            low, high = (np.asarray(data.parent[f"image-{end}"], np.float64) for end in ("min", "max"))
            slope, spread = (
                (high - low) / (float(most) - float(least)),
                (..., *[np.newaxis] * (data.ndim - low.ndim)),
            )
            self.scaling = slope[spread], (low - least * slope)[spread]
            self.dtype, self.inflation, self.corrected = np.dtype(np.float64), 3, True

    def _place(self, data: Any) -> None:
        steps: NDArray[Any] = np.full((3, 3), np.nan)
        origin, unit = np.zeros(3), "mm"
        for letter, name in zip(self.axes.letters, text(data, "dimorder").split(","), strict=False):
            if letter in "xyz" and name.endswith("space"):
                axis = data.file[f"minc-2.0/dimensions/{name}"]
                if text(axis, "spacing").startswith("irregular"):
                    self.unplaced = "has slices at irregular distances"
                    return
                direction = axis.attrs.get("direction_cosines", np.eye(3)["xyz".index(name[0])])
                steps[:, "xyz".index(letter)] = direction * axis.attrs.get("step", 1)
                origin, unit = origin + direction * axis.attrs.get("start", 0), text(axis, "units") or unit
        self._state_steps(steps, origin, micrometres_per(unit))
