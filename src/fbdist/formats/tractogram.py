"""What the streamline writers take."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fbdist.geometry.bundle import Bundle
from fbdist.geometry.grid import Grid


@dataclass(frozen=True)
class Tractogram:
    """Streamlines that are read a piece at a time, as often as a writer needs."""

    grid: Grid
    count: int
    point_count: int
    pieces: Callable[[], Iterator[Bundle]]
    #: From a piece's integer points to world millimetres, 4 × 4.
    to_world_mm: NDArray[np.float64]
