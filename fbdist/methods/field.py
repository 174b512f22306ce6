"""A block of fibre directions in the form that is stored: where the modalities meet."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: A direction's components are stored as int16 times this, which keeps it within 0.002°.
DIRECTION_UNIT = 32767
#: FA and other fractions are stored as uint16 times this.
FRACTION_UNIT = 10000
#: The maps that hold all fibres of a voxel, three channels each, and their weights, one channel each.
FIBRE_MAPS = ("fibres", "fibre_weights")


@dataclass
class Field:
    #: int16 (3, z, y, x), components x, y, z; zero where there is no fibre.
    directions: NDArray[np.int16]
    #: Scalar maps (z, y, x) by name, each in its stored type.
    maps: dict[str, NDArray[Any]]

    @property
    def fibres(self) -> NDArray[np.int16]:
        """(fibre, 3, z, y, x). The first is `directions`, and most modalities have no other."""
        return self.maps.get("fibres", self.directions).reshape(-1, *self.directions.shape)

    @property
    def weights(self) -> NDArray[np.float32] | None:
        """(fibre, z, y, x), or None if each voxel has one fibre and all count alike."""
        return self.maps.get("fibre_weights")

    def has_fibre(self) -> NDArray[np.bool_]:
        found = np.empty(self.directions.shape[1:], np.bool_)
        for plane, x, y, z in zip(found, *self.directions, strict=True):  # by planes, to stay in cache
            np.not_equal(x | y | z, 0, out=plane)
        return found

    def keep_only(self, allowed: NDArray[np.bool_]) -> None:
        """Zero the directions and every map where not allowed."""
        for values in (self.directions, *self.maps.values()):
            if values.dtype.kind == "f":
                np.copyto(values, 0, where=~allowed)
            else:
                values *= allowed


def stored_directions(unit_xyz: NDArray[np.floating[Any]]) -> NDArray[np.int16]:
    """Unit vectors (3, ...) in the stored type."""
    return np.rint(unit_xyz * DIRECTION_UNIT).astype(np.int16)


def unit_directions(stored: NDArray[Any]) -> NDArray[np.float32]:
    """Stored directions (3, ...) as float32 (..., 3), of unit length or zero."""
    vectors = np.moveaxis(stored, 0, -1).astype(np.float32, order="C")
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.divide(vectors, length, out=vectors, where=length > 0)
