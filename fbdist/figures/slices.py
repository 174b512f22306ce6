"""Choosing which planes of a result to show, and reading them at a cost that does not grow with it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.pyramid import Pyramid, bounds_um, middle_um
from fbdist.files.overlap import side_by_side
from fbdist.geometry.box import Box, three
from fbdist.geometry.extents import covering
from fbdist.geometry.grid import Grid
from fbdist.geometry.samples import random_boxes
from fbdist.storage.volume import Volume

Point = NDArray[np.float64]
#: A plane costs all the chunks that it cuts, which are about this deep.
_CHUNK_DEPTH = 64
#: The most that is decoded for one plane of an image; and of a scan, which may have no coarser level.
_PLANE_BYTES, _SCAN_PLANE_BYTES = 28 * 2**20, 64 * 2**20
_STRIP_ROWS = 128
_FOCUS_VOXELS = 2**23


@dataclass(frozen=True)
class SliceView:
    """A rectangle in a plane through `focus`, and its size on the page. Points are (z, y, x) in µm."""

    #: The array axis that is normal to the plane.
    normal: int
    focus: Point
    low: Point
    high: Point
    pixel_um: float

    @property
    def axes(self) -> tuple[int, int]:
        """The array axes that run down and across."""
        down, across = (axis for axis in range(3) if axis != self.normal)
        return down, across

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = (max(1, round((self.high[a] - self.low[a]) / self.pixel_um)) for a in self.axes)
        return rows, columns

    def places(self) -> list[Point]:
        """Along each array axis, the middle of each pixel."""
        places = [self.focus[axis : axis + 1] for axis in range(3)]
        for axis, count in zip(self.axes, self.shape, strict=True):
            step = (self.high[axis] - self.low[axis]) / count
            places[axis] = self.low[axis] + (np.arange(count) + 0.5) * step
        return places

    def indices(self, grid: Grid) -> list[NDArray[np.int64]]:
        """Along each array axis, the voxel under each pixel."""
        places, corner = self.places(), bounds_um(grid)[0]
        return [
            np.floor((places[a] - corner[a]) / grid.voxel_um[a]).astype(np.int64).clip(0, grid.shape[a] - 1)
            for a in range(3)
        ]

    def box(self, grid: Grid) -> Box:
        index = self.indices(grid)
        return Box(three(int(i[0]) for i in index), three(int(i[-1]) + 1 for i in index))


@dataclass(frozen=True)
class Cut:
    """The voxels under a view, at their own resolution."""

    #: (row, column), after a channel axis if there is one.
    stored: NDArray[Any]
    rows: NDArray[np.int64]
    columns: NDArray[np.int64]

    def on_page(self, image: NDArray[Any]) -> NDArray[Any]:
        """An array (row, column, ...) over these voxels, resampled to the view's pixels."""
        return image.take(self.columns, 1).take(self.rows, 0)

    @property
    def shown(self) -> NDArray[Any]:
        """`stored`, at the view's pixels. Colouring these takes memory by the page, not by the plane."""
        return self.stored[..., self.rows[:, None], self.columns]


def orthogonal_views(
    grid: Grid, focus: Point, flat: bool, side_um: float = math.inf, voxel_pixels: float = 5
) -> list[SliceView]:
    """Up to three views at one scale, of the whole grid or of a cube of `side_um` around the focus."""
    low, high = bounds_um(grid)
    size = np.minimum(high - low, side_um)
    start = np.clip(focus - size / 2, low, high - size)
    _, height, width = size
    fitting = (
        max(width / 1100, height / 720) if flat else max((2 * width + height) / 1260, max(size[:2]) / 520)
    )
    pixel_um = max(fitting, min(grid.vox_um / voxel_pixels, max(size[1:]) / 160))
    return [SliceView(normal, focus, start, start + size, pixel_um) for normal in ([0] if flat else range(3))]


def _cost(pyramid: Pyramid, level: Volume, view: SliceView) -> int:
    depth = min(_CHUNK_DEPTH, level.grid.shape[view.normal])
    return view.box(level.grid).size * depth * pyramid.encoding.voxel_bytes


def affordable(pyramid: Pyramid, views: list[SliceView]) -> bool:
    most = _SCAN_PLANE_BYTES if pyramid.name == "scan" else _PLANE_BYTES
    return all(_cost(pyramid, pyramid.levels[-1], view) <= most for view in views)


def views_within_budget(pyramids: list[Pyramid], grid: Grid, focus: Point, flat: bool) -> list[SliceView]:
    """Views of the whole grid, or of as much around the focus as images without coarse levels allow."""
    side_um = max(grid.extent_um)
    while True:
        views = orthogonal_views(grid, focus, flat, side_um)
        if all(affordable(pyramid, views) for pyramid in pyramids):
            return views
        side_um *= 0.8


def cut(pyramid: Pyramid, view: SliceView, most_bytes: float = _PLANE_BYTES) -> Cut:
    """From the finest level that is cheap enough, and not much finer than the page."""
    suitable = (
        level
        for level in pyramid.levels
        if _cost(pyramid, level, view) <= most_bytes
        and view.box(level.grid).size <= 3 * math.prod(view.shape)
    )
    level = next(suitable, pyramid.levels[-1])
    box, index, (down, across) = view.box(level.grid), view.indices(level.grid), view.axes
    rows, columns = index[down] - box.start[down], index[across] - box.start[across]
    return Cut(read_plane(level, box, view.normal), rows, columns)


def cuts_of(pyramid: Pyramid, views: list[SliceView]) -> list[Cut]:
    return side_by_side(partial(cut, pyramid), views, 1 if pyramid.levels[0].location.is_local else 3)


def read_plane(level: Volume, box: Box, normal: int) -> NDArray[Any]:
    """A box that is one voxel thick, without that axis. Read in strips, so that few chunks are held."""
    down = 1 if normal == 0 else 0
    edges = [
        box.start[down],
        *range(-(-(box.start[down] + 1) // _STRIP_ROWS) * _STRIP_ROWS, box.stop[down], _STRIP_ROWS),
    ]
    strips = []
    for first, stop in zip(edges, [*edges[1:], box.stop[down]], strict=True):
        start, end = list(box.start), list(box.stop)
        start[down], end[down] = first, stop
        strips.append(level.read(Box(three(start), three(end))).squeeze(normal - 3))
    return np.concatenate(strips, -2)


def find_focus(fibre: Pyramid | None, grid: Grid, window: Box | None = None) -> Point:
    """A point in fibre, on planes that hold much of it. `fibre` is above zero where there is some."""
    if fibre is None:
        return middle_um(grid)
    boxes = [
        (v, covering(v.grid, grid, window) if window and window.size else v.grid.box) for v in fibre.levels
    ]
    level, box = next((pair for pair in boxes if pair[1].size <= _FOCUS_VOXELS), boxes[-1])
    box = box if box.size <= _FOCUS_VOXELS else _fullest_probe(level, box)
    found = level.read(box) > 0
    if not found.any():
        return middle_um(grid)
    index, profiles = [], [found.sum(others, np.int32) for others in ((1, 2), (0, 2), (0, 1))]
    for profile in profiles:
        counts = profile * found.reshape(len(found), -1).any(1)
        # Of planes that are about equally full, the one nearest to the middle.
        central = 1 - 1.2 * ((np.arange(len(counts)) + 0.5) / len(counts) - 0.5) ** 2
        index.append(int(np.argmax(counts * central)))
        found = found[index[-1]]
    return level.grid.points_um(np.add(box.start, index)[::-1])[::-1]


def _fullest_probe(level: Volume, within: Box) -> Box:
    return max(
        random_boxes(within, (_CHUNK_DEPTH,) * 3, 48), key=lambda box: np.count_nonzero(level.read(box))
    )
