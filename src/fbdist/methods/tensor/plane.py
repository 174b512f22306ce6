"""The 2D structure tensor."""

from typing import Any

from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.geometry.box import Box, Shape
from fbdist.methods.tensor.filters import Scale
from fbdist.methods.tensor.levels import Levels


def orient_plane(
    volume: NDArray[Any], scale: Scale, levels: Levels, gamma: float, keep: Box, stride: Shape, stored: bool
) -> NDArray[Any]:
    """As `volume.orient`, for an array that is one plane thick."""
    raise InputError("The scan is a single slice, and the structure tensor needs a stack. Give one.")


def plane_working_bytes(shape: Shape, scale: Scale, stride: Shape) -> int:
    return 0
