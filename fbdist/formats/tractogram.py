"""What the streamline writers take."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.bundle import Bundle
from fbdist.geometry.grid import Grid


class Column(NamedTuple):
    """One value for each streamline."""

    dtype: np.dtype[Any]
    pieces: Callable[[], Iterator[NDArray[Any]]]

    def whole(self) -> NDArray[Any]:
        return np.concatenate([np.zeros(0, self.dtype), *self.pieces()])


@dataclass(frozen=True)
class Tractogram:
    """Streamlines that are read a piece at a time, as often as a writer needs."""

    grid: Grid
    count: int
    point_count: int
    pieces: Callable[[], Iterator[Bundle]]
    #: From a piece's integer points to world millimetres, 4 × 4.
    to_world_mm: NDArray[np.float64]
    #: By name, for the formats that hold them.
    columns: dict[str, Column] = field(default_factory=dict)
