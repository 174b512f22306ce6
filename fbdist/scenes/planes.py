"""A plane of a result, painted with its images and outlines, one over the other."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.figures import colours
from fbdist.figures.colours import Pixels
from fbdist.figures.maps import ANATOMY, scale_of, title_of
from fbdist.figures.page import Keys, Ramp
from fbdist.figures.slices import SliceView, cut
from fbdist.geometry.box import three
from fbdist.geometry.grid import Grid
from fbdist.scenes.request import Request
from fbdist.scenes.sources import Sources, carried_values

#: The most that is decoded for one plane, the most planes of a slab, and the most voxels that one may hold.
_PLANE_BYTES, _SLAB_PLANES, _MOST_VOXELS = 2**32, 48, 2**28
#: How much of a map, and of a label within its outline, shows where it lies over another image.
_OPACITY, _TINT = 0.7, 0.2


def _points(view: SliceView) -> NDArray[np.float64]:
    """(row, column, xyz) of the view's pixels."""
    return np.stack(np.broadcast_arrays(*np.ix_(*view.places()))[::-1], -1).squeeze(view.normal)


class Painter:
    def __init__(self, sources: Sources, request: Request, keys: Keys, names: list[str]) -> None:
        self.sources, self.request, self.keys, self.names = sources, request, keys, names
        self._limits = dict(request.limits)

    def paint(self, view: SliceView, slab_um: float, dimmed: bool) -> Pixels:
        """(row, column, RGBA). With `dimmed`, the images are to lie under lines or glyphs."""
        picture, painted = np.full((*view.shape, 3), 255.0 * self.request.white, np.float32), False
        covered = np.zeros(view.shape, bool)
        for name in (name for name in self.names if name != "regions"):
            colour, cover = self._image(name, view, slab_um, painted)
            picture += cover[..., None] * (colour - picture)
            covered, painted = covered | (cover > 0), True
        if dimmed:
            picture += 0.45 * (255.0 * self.request.white - picture)
        if "regions" in self.names:
            for name, inside in self._regions(view):
                colour = self.keys.names.setdefault(name, colours.distinct_colours(len(self.keys.names)))
                edge = _outline(inside, self._line_pixels(view))
                picture[edge], covered[edge] = colour, True
        return np.dstack([picture, 255 * covered]).astype(np.uint8)

    def _line_pixels(self, view: SliceView) -> int:
        return max(1, round(max(view.shape) / 700))

    def _plane(self, name: str, view: SliceView) -> NDArray[np.float32]:
        image, transform = self.sources.image(name), self.sources.transform_of(name)
        if transform:
            return carried_values(image, transform, _points(view))
        if view.box(image.levels[-1].grid).size > _MOST_VOXELS:
            raise InputError(f"{name}: has no coarser level, and is too large to show whole. Give a box.")
        found = cut(image, view, _PLANE_BYTES)
        stored = found.stored.reshape(-1, *found.stored.shape[-2:])
        stored = stored if image.encoding.kind == "label" else image.decoded(stored)
        return np.moveaxis(found.on_page(np.moveaxis(stored, 0, -1)), -1, 0)

    def _weighted(self, name: str, view: SliceView) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """An image's values, and how strongly each pixel shows: directions by their confidence."""
        values, images = self._plane(name, view), self.sources.contents.images
        if self.sources.image(name).encoding.kind != "axis":
            return values, np.nan_to_num(np.abs(values[0]))
        own = "confidence", self.sources.contents.stand_in or "fa"
        weights = ("dmri_fa",) if name.startswith("dmri") else own
        weight = next((each for each in weights if each in images and name != "normal"), None)
        return values, np.where(values[:3].any(0), self._plane(weight, view)[0] if weight else 1, 0)

    def _image(
        self, name: str, view: SliceView, slab_um: float, is_over: bool
    ) -> tuple[Pixels, NDArray[np.float32]]:
        """Colours, and how far they cover what lies below. A slab shows each pixel's strongest plane."""
        image, voxel_um = self.sources.image(name), self.sources.grid.voxel_um[view.normal]
        count = int(np.clip(slab_um / voxel_um, 1, _SLAB_PLANES))
        shifts = ((np.arange(count) + 0.5) / count - 0.5)[:, None] * slab_um * np.eye(3)[view.normal]
        planes = (self._weighted(name, replace(view, focus=view.focus + shift)) for shift in shifts)
        values, strength = next(planes)
        for other, stronger in planes:
            values, strength = np.where(stronger > strength, other, values), np.maximum(stronger, strength)
        kind, known = image.encoding.kind, (strength > 0).astype(np.float32)
        if kind == "axis":
            self.keys.has_directions = True
            usual = self._limits.setdefault(
                name, (0, float(np.quantile(strength[strength > 0], 0.9)) if known.any() else 1)
            )
            cover = ((strength - usual[0]) / (usual[1] - usual[0])).clip(0, 1)
            return colours.direction_colour(values[:3], self.keys.flat), cover
        if image.encoding.channels:
            raise InputError(f"{name}: has {image.encoding.channels} values in a voxel. Show another image.")
        if kind == "label":
            labels = values[0].astype(np.int64)
            edges = _outline(labels, self._line_pixels(view))
            return colours.label_colour(labels), np.where(edges, 1, known * (_TINT if is_over else 1))
        is_grey, scale = name in ANATOMY and not is_over, scale_of(image, [values])
        ramp = colours.GREY if is_grey else scale.colours
        usual = (scale.low, scale.high) if kind == "angle" else colours.display_range([values])
        low, high = self._limits.setdefault(name, usual)
        if not is_grey and all(each.label != title_of(name) for each in self.keys.ramps):
            self.keys.ramps.append(Ramp(title_of(name), ramp, low, high))
        if kind == "angle":
            values = (values - scale.low) % 180 + scale.low
        known = np.isfinite(values[0]).astype(np.float32) if is_grey and name == "scan" else known
        return ramp[colours.scaled(values[0], low, high)], known * (_OPACITY if is_over else 1)

    def _regions(self, view: SliceView) -> list[tuple[str, NDArray[np.bool_]]]:
        regions, places = self.sources.plan.regions, view.places()
        if not regions:
            raise InputError(
                f"{self.sources.folder.location}: has no regions to outline. Add some to its job."
            )
        sides = three(float(each[1] - each[0]) if len(each) > 1 else view.pixel_um for each in places)
        grid = Grid(
            three(map(len, places)),
            sides,
            three(float(each[0]) for each in places),
            self.sources.grid.rotation,
        )
        return [(name, region.on(grid, grid.box).squeeze(view.normal)) for name, region in regions.items()]


def _outline(labels: NDArray[Any], width: int) -> NDArray[np.bool_]:
    """The pixels of each nonzero label that lie within `width` of another."""
    around, (rows, columns) = np.pad(labels, width), labels.shape
    shifted = (
        around[j : j + rows, i : i + columns] for j, i in itertools.product((0, width, 2 * width), repeat=2)
    )
    return np.logical_or.reduce([each != labels for each in shifted]) & (labels != 0)
