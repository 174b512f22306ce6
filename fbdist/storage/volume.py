"""What any box can be read from, whether it is a user's file or a stage's output."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fbdist.files.location import Location
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid


class Volume(Protocol):
    """Voxels on a grid, of which any box is cheap to read. A `Layer` is one."""

    @property
    def location(self) -> Location: ...

    @property
    def grid(self) -> Grid: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def read(self, box: Box) -> NDArray[Any]: ...
