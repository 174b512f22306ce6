"""Half-open boxes of voxels, in (z, y, x) order."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")
Shape = tuple[int, int, int]
Triple = tuple[float, float, float]


def three(values: Iterable[T]) -> tuple[T, T, T]:
    """The values as a tuple that is known to hold three."""
    first, second, third = values
    return first, second, third


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def round_up(count: int, unit: int) -> int:
    return ceil_div(count, unit) * unit


@dataclass(frozen=True)
class Box:
    start: Shape
    stop: Shape

    @classmethod
    def of(cls, shape: Iterable[int]) -> "Box":
        """The box that covers an array of this shape."""
        return cls((0, 0, 0), three(int(n) for n in shape))

    @property
    def shape(self) -> Shape:
        return three(max(0, b - a) for a, b in zip(self.start, self.stop, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def slices(self) -> tuple[slice, slice, slice]:
        return three(slice(a, b) for a, b in zip(self.start, self.stop, strict=True))

    def grown(self, halo: Shape) -> "Box":
        return Box(
            three(a - h for a, h in zip(self.start, halo, strict=True)),
            three(b + h for b, h in zip(self.stop, halo, strict=True)),
        )

    def clipped(self, other: "Box") -> "Box":
        return Box(three(map(max, self.start, other.start)), three(map(min, self.stop, other.stop)))

    def relative_to(self, outer: "Box") -> "Box":
        """This box in the indices of an array that holds `outer`."""
        return Box(
            three(a - o for a, o in zip(self.start, outer.start, strict=True)),
            three(b - o for b, o in zip(self.stop, outer.start, strict=True)),
        )

    def moved(self, offset: Shape) -> "Box":
        return Box(*(three(map(operator.add, corner, offset)) for corner in (self.start, self.stop)))

    def in_slice(self, k: int) -> "Box":
        """The same rows and columns in one slice."""
        return Box((k, *self.start[1:]), (k + 1, *self.stop[1:]))

    def scaled(self, factor: Shape) -> "Box":
        """The box of fine voxels under this box of cells."""
        return Box(
            three(a * f for a, f in zip(self.start, factor, strict=True)),
            three(b * f for b, f in zip(self.stop, factor, strict=True)),
        )

    def coarsened(self, factor: Shape) -> "Box":
        """The smallest box of cells that covers this box of fine voxels."""
        return Box(
            three(a // f for a, f in zip(self.start, factor, strict=True)),
            three(map(ceil_div, self.stop, factor)),
        )

    def __str__(self) -> str:
        return ", ".join(f"{axis} {a}:{b}" for axis, a, b in zip("zyx", self.start, self.stop, strict=True))
