"""Positions and boxes. In these, `vox` counts voxels along the axis in question, from the first."""

import math
import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from fbdist.errors import InputError
from fbdist.geometry.box import Box, Triple, three
from fbdist.geometry.grid import Grid
from fbdist.job.section import Section, key_error
from fbdist.job.units import Length, Offset, parse_length
from fbdist.words import BOX_EXAMPLE


def _index(position: Length, grid: Grid, axis: int) -> float:
    if position.unit == "vox":
        return position.value
    return round((position.um() - grid.origin_um[axis]) / grid.voxel_um[axis], 6)


def _pair(data: Any) -> Any:
    if not isinstance(data, list | tuple) or len(data) != 2:
        raise ValueError(f"{data!r} is not a range. Write [from, to], as in [0 um, 100 um].")
    return data


Span = Annotated[tuple[Offset, Offset], BeforeValidator(_pair)]


class ByAxis(Section):
    @model_validator(mode="before")
    @classmethod
    def _named_axes(cls, data: Any) -> Any:
        if isinstance(data, list):
            raise ValueError("a list does not say which axis is which. Write {z: ..., y: ..., x: ...}.")
        return data


class Point(ByAxis):
    z: Offset = Length(0, "vox")
    """Across slices."""
    y: Offset = Length(0, "vox")
    """Across rows."""
    x: Offset = Length(0, "vox")
    """Across columns."""

    def index(self, grid: Grid) -> Triple:
        """The fractional voxel index (z, y, x)."""
        return three(_index(position, grid, axis) for axis, position in enumerate((self.z, self.y, self.x)))


class BoxSpec(ByAxis):
    z: Span | None = None
    """[from, to]: voxels whose centre is at or past the first and before the second. Default: all."""
    y: Span | None = None
    """Likewise for rows."""
    x: Span | None = None
    """Likewise for columns."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for axis, span in self:
            if span and span[0].unit == span[1].unit and span[0].value >= span[1].value:
                raise key_error(axis, f"runs from {span[0]} to {span[1]}. Put the lower first.")
        return self

    def voxels(self, grid: Grid) -> Box:
        """The voxels of the grid that it holds."""
        spans = [
            [math.ceil(_index(end, grid, axis)) for end in span] if span else [0, grid.shape[axis]]
            for axis, span in enumerate((self.z, self.y, self.x))
        ]
        return Box(three(a for a, _ in spans), three(b for _, b in spans)).clipped(grid.box)


def parse_box(text: str, flag: str = "--box") -> tuple[list[float], list[float]]:
    """The lowest and the highest x, y, z, in micrometres."""
    low, high = [-math.inf] * 3, [math.inf] * 3
    for part in text.split(","):
        match = re.fullmatch(r"\s*([xyz])\s*=([^:]+):([^:]+)", part)
        if not match or low["xyz".index(match[1])] > -math.inf:
            raise InputError(
                f"{flag}: {part!r} is not the range of a further axis. Write it like {BOX_EXAMPLE}."
            )
        axis = "xyz".index(match[1])
        try:
            low[axis], high[axis] = (parse_length(end, allow_vox=False).um() for end in match.groups()[1:])
        except ValueError as error:
            raise InputError(f"{flag}: {error}") from None
        if low[axis] > high[axis]:
            raise InputError(f"{flag}: {part.strip()} runs backward. Write the lower end first.")
    return low, high
