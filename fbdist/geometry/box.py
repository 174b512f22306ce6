"""Half-open boxes of voxels, in (z, y, x) order."""

import math
import operator
from collections.abc import Callable, Iterable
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


def _each(combine: Callable[[int, int], int], first: Shape, second: Shape) -> Shape:
    """Spelt out, as a generator takes three times as long and tracking makes a box for each chunk."""
    (z, y, x), (c, b, a) = first, second
    return combine(z, c), combine(y, b), combine(x, a)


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
        (z, y, x), (c, b, a) = self.start, self.stop
        return max(0, c - z), max(0, b - y), max(0, a - x)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def slices(self) -> tuple[slice, slice, slice]:
        return three(map(slice, self.start, self.stop))

    def grown(self, halo: Shape) -> "Box":
        return Box(_each(operator.sub, self.start, halo), _each(operator.add, self.stop, halo))

    def clipped(self, other: "Box") -> "Box":
        return Box(_each(max, self.start, other.start), _each(min, self.stop, other.stop))

    def relative_to(self, outer: "Box") -> "Box":
        """This box in the indices of an array that holds `outer`."""
        return Box(_each(operator.sub, self.start, outer.start), _each(operator.sub, self.stop, outer.start))

    def moved(self, offset: Shape) -> "Box":
        return Box(_each(operator.add, self.start, offset), _each(operator.add, self.stop, offset))

    def in_slice(self, k: int) -> "Box":
        """The same rows and columns in one slice."""
        return Box((k, *self.start[1:]), (k + 1, *self.stop[1:]))

    def scaled(self, factor: Shape) -> "Box":
        """The box of fine voxels under this box of cells."""
        return Box(_each(operator.mul, self.start, factor), _each(operator.mul, self.stop, factor))

    def coarsened(self, factor: Shape) -> "Box":
        """The smallest box of cells that covers this box of fine voxels."""
        return Box(_each(operator.floordiv, self.start, factor), _each(ceil_div, self.stop, factor))

    def __str__(self) -> str:
        return ", ".join(f"{axis} {a}:{b}" for axis, a, b in zip("zyx", self.start, self.stop, strict=True))
