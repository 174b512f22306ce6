"""A field that is held in pages, of which only those that particles have come to are at hand."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.compiled import kernel, step
from fbdist.geometry.box import Box, Shape, ceil_div
from fbdist.methods.tracking.particles import Particles

Table = NDArray[np.int32]
ABSENT = -1


class Pages(NamedTuple):
    """A box of an array. The pages that meet it are numbered in raster order."""

    #: (channel, z, y, x), in which the pages lie on top of each other in any order.
    values: NDArray[Any]
    #: Of each page: its first plane in `values`, or `ABSENT`.
    tops: Table
    start: Shape
    stop: Shape
    #: For each axis and place from `start` on: its term in the number of its page, and its place in that.
    terms: Table
    within: Table

    @classmethod
    def of(cls, values: NDArray[Any], tops: Table, box: Box, page: Shape) -> "Pages":
        """Pages are counted from the array's corner, and not from the box's."""
        return cls(values, tops, box.start, box.stop, *_tables(box, page))

    @classmethod
    def whole(cls, values: NDArray[Any], box: Box) -> "Pages":
        """One page that is the box."""
        return cls(values, np.zeros(1, np.int32), box.start, box.stop, *_tables(Box.of(box.shape), box.shape))


class SampledField(NamedTuple):
    """Directions at every `stride`-th voxel (z, y, x), under a mask that has every voxel."""

    directions: Pages
    #: The count of all samples.
    shape: Shape
    stride: Shape
    #: Eight voxels of a row in a byte, the first in its highest bit. Empty if the directions say it all.
    mask: Pages

    @property
    def nbytes(self) -> int:
        return self.directions.values.nbytes + self.mask.values.nbytes


@functools.lru_cache(256)
def _tables(box: Box, page: Shape) -> tuple[Table, Table]:
    """The last place is repeated, as an interpolation may give the one after it a weight of zero."""
    places = np.minimum(np.add.outer(box.start, np.arange(max(box.shape) + 1)), np.c_[list(box.stop)] - 1)
    pages, within = np.divmod(places, np.c_[list(page)])
    _, rows, columns = box.coarsened(page).shape
    terms = (pages - pages[:, :1]) * np.c_[[rows * columns, columns, 1]]
    return terms.astype(np.int32), within.astype(np.int32)


NO_MASK = Pages.whole(np.empty((0, 0, 0, 0), np.uint8), Box.of((1, 1, 1)))


def most_at_once(page: Shape, stride: Shape, reach: int) -> Shape:
    """How many pages along each axis one step may need."""
    a, b, c = (ceil_div(ceil_div(2 * reach, s) + 1, side) + 1 for side, s in zip(page, stride, strict=True))
    return a, b, c


@step
def _offsets(pages: Pages, k: int, j: int, i: int) -> tuple[Any, Any, Any]:
    return np.uint64(k - pages.start[0]), np.uint64(j - pages.start[1]), np.uint64(i - pages.start[2])


@step
def _page_of(pages: Pages, k: int, j: int, i: int) -> Any:
    a, b, c = _offsets(pages, k, j, i)
    return np.uint64(pages.terms[0, a] + pages.terms[1, b] + pages.terms[2, c])


@step
def place_of(pages: Pages, k: int, j: int, i: int) -> tuple[Any, Any, Any]:
    """In `values`."""
    (a, b, c), top = _offsets(pages, k, j, i), pages.tops[_page_of(pages, k, j, i)]
    return np.uint64(top + pages.within[0, a]), np.uint64(pages.within[1, b]), np.uint64(pages.within[2, c])


@step
def _terms_near(field: SampledField, axis: int, voxel: int, reach: int) -> tuple[Any, Any]:
    """Of the first and the last sample that a step from the voxel may read."""
    pages, stride = field.directions, np.uint32(field.stride[axis])
    low: Any = np.int64(np.uint32(max(voxel - reach, 0)) // stride)
    last: Any = np.int64(np.uint32(voxel + reach) // stride)
    terms, start, high = pages.terms[axis], pages.start[axis], min(last + 1, pages.stop[axis] - 1)
    return terms[np.uint64(low - start)], terms[np.uint64(high - start)]


@step
def _pages_near(p: Any, field: SampledField, reach: int) -> tuple[range, range, range]:
    """The terms of the pages of directions that the particle's next step may read."""
    (z, last_z), (y, last_y) = _terms_near(field, 0, p.k, reach), _terms_near(field, 1, p.j, reach)
    (x, last_x), terms = _terms_near(field, 2, p.i, reach), field.directions.terms
    row = terms[2, -1] + 1
    return range(z, last_z + 1, terms[1, -1] + row), range(y, last_y + 1, row), range(x, last_x + 1, 1)


@step
def is_at_hand(p: Any, field: SampledField, reach: int) -> bool:
    """Whether all is there that the particle's next step may read."""
    if len(field.mask.values) and field.mask.tops[_page_of(field.mask, p.k, p.j, p.i)] == ABSENT:
        return False
    planes, rows, columns = _pages_near(p, field, reach)
    for z in planes:
        for y in rows:
            for x in columns:
                if field.directions.tops[np.uint64(z + y + x)] == ABSENT:
                    return False
    return True


@kernel
def needed(
    particles: Particles, field: SampledField, reach: int, most: tuple[int, int]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The pages of directions and of the mask for the next step of the first particles, until `most`."""
    directions = np.zeros(len(field.directions.tops), np.bool_)
    mask = np.zeros(len(field.mask.tops), np.bool_)
    of_directions = of_mask = 0
    for p in particles:
        planes, rows, columns = _pages_near(p, field, reach)
        for z in planes:
            for y in rows:
                for x in columns:
                    of_directions, directions[z + y + x] = of_directions + (not directions[z + y + x]), True
        if len(field.mask.values):
            page = _page_of(field.mask, p.k, p.j, p.i)
            of_mask, mask[page] = of_mask + (not mask[page]), True
        if of_directions >= most[0] or of_mask >= most[1]:
            break
    return directions, mask
