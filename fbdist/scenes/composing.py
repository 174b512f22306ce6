"""From a request to a figure."""

import itertools
from dataclasses import replace

import numpy as np

from fbdist.errors import InputError
from fbdist.figures.colours import Pixels
from fbdist.figures.page import MOVIES, Keys, kind_of, page, save_movie
from fbdist.figures.pyramid import bounds_um
from fbdist.figures.render import Camera, Card, Surface, Tubes, render, turned
from fbdist.figures.saving import save_figure
from fbdist.figures.slices import SliceView, find_focus
from fbdist.files.location import Location
from fbdist.scenes.planes import Painter
from fbdist.scenes.request import Request
from fbdist.scenes.solids import glyph_surface, streamline_tubes
from fbdist.scenes.sources import Sources
from fbdist.words import format_length

#: Right, down and away for each view, as x, y, z. All are right-handed, so none is a mirror image.
_AXES = {
    "z": np.eye(3),
    "y": np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]]),
    "x": np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]]),
}
_OBLIQUE = 30.0, 22.0
#: Without a slab, a plane shows the streamlines within this share of its width.
_NEAR = 1 / 50

Thing = Tubes | Surface | Card


def draw_figure(sources: Sources, request: Request, target: Location) -> list[str]:
    """Gives warnings."""
    is_movie, normal = kind_of(target) in MOVIES, "zyx".find(request.view)
    is_oblique = normal < 0 or is_movie or request.camera is not None
    view = _view(sources, request, max(0, normal))
    keys = Keys(flat=sources.flat)
    things, warnings = _things(sources, request, keys, view, is_oblique)
    low, high = view.low[::-1].copy(), view.high[::-1].copy()
    if normal >= 0:
        low[2 - normal], high[2 - normal] = view.focus[normal] + np.array([-0.5, 0.5]) * _slab_um(
            sources, request
        )
    corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
    if normal < 0:
        edges = [(a, b) for a, b in itertools.combinations(corners, 2) if np.count_nonzero(a != b) == 1]
        things.append(
            Tubes(np.array(edges), np.full((len(edges), 3), 140, np.uint8), (high - low).max() / 1200)
        )
    azimuth, elevation = request.camera or (_OBLIQUE if normal < 0 else (0, 0))
    turns = np.arange(request.frames) * 360 / request.frames if is_movie else [0]
    poses = [turned(_AXES.get(request.view, _AXES["z"]), azimuth + turn, elevation) for turn in turns]
    spans = np.max([np.ptp(corners @ axes[:2].T, axis=0) for axes in poses], 0) * (1.04 if is_oblique else 1)
    pixel_um = spans.max() / request.size
    shape = max(1, round(spans[1] / pixel_um)), max(1, round(spans[0] / pixel_um))
    cameras = (Camera(axes, corners.mean(0), pixel_um, shape) for axes in poses)
    pages = (
        page(render(c, things, 255 * request.white), c, keys, request.title, request.white) for c in cameras
    )
    save_movie(pages, target) if is_movie else save_figure(next(pages), target)
    return warnings


def _slab_um(sources: Sources, request: Request) -> float:
    return request.slab.um(sources.grid) if request.slab else 0.0


def _view(sources: Sources, request: Request, normal: int) -> SliceView:
    """By default through the plane that holds most fibre."""
    grid, images = sources.grid, sources.contents.images
    first, last = bounds_um(grid)
    spans = ", ".join(
        f"{a} {format_length(i)} to {format_length(j)}" for a, i, j in zip("zyx", first, last, strict=True)
    )
    low, high = (np.clip(end[::-1], first, last) for end in request.box) if request.box else (first, last)
    if (high <= low).any():
        raise InputError(f"box: holds nothing of the scan, which spans {spans}. Move it inside.")
    focus = (low + high) / 2 if request.box else find_focus(images.get("mask") or images.get("density"), grid)
    if at := request.at:
        focus[normal] = (
            grid.origin_um[normal] + at.value * grid.voxel_um[normal] if at.unit == "vox" else at.um()
        )
        if not first[normal] <= focus[normal] <= last[normal]:
            raise InputError(f"at: {at} lies outside the scan, which spans {spans}. Move it inside.")
    widest = np.delete(high - low, normal).max()
    return SliceView(normal, focus, low, high, float(widest / request.size))


def _things(
    sources: Sources, request: Request, keys: Keys, view: SliceView, is_oblique: bool
) -> tuple[list[Thing], list[str]]:
    contents, slab_um = sources.contents, _slab_um(sources, request)
    lines = [name for name in request.show if name in contents.streamlines]
    fods = {name for name, image in contents.images.items() if image.encoding.kind == "harmonics"}
    glyphs = [name for name in request.show if name in ("tensors", "sticks", *fods)]
    things: list[Thing] = []
    if flat := [name for name in request.show if name not in (*lines, *glyphs)]:
        painter = Painter(sources, request, keys, flat)
        for each in _planes(request, view, bool(lines or glyphs)):
            picture = painter.paint(each, slab_um, bool(lines or glyphs) and not is_oblique)
            things.append(_card(picture, each, not is_oblique))
    things += [glyph_surface(sources, name, keys, view) for name in glyphs]
    low, high = view.low.copy(), view.high.copy()
    if request.view != "3d":
        near_um = 0 if sources.flat else np.delete(high - low, view.normal).max() * _NEAR
        half = (slab_um or max(near_um, sources.grid.voxel_um[view.normal])) / 2
        low[view.normal], high[view.normal] = view.focus[view.normal] - half, view.focus[view.normal] + half
    tubes = [streamline_tubes(sources, name, request, keys, low[::-1], high[::-1]) for name in lines]
    empty = [name for name, each in zip(lines, tubes, strict=True) if not len(each.ends)]
    return [*things, *tubes], [
        f"No {name} lie in what is shown. Widen the slab or the box." for name in empty
    ]


def _planes(request: Request, view: SliceView, is_behind: bool) -> list[SliceView]:
    """In 3D: one plane under lines or glyphs, and else the faces of the box."""
    if request.view != "3d" or is_behind or request.at:
        return [view]
    inset = 1e-6 * (view.high - view.low)
    return [
        replace(view, normal=n, focus=face)
        for face in (view.low + inset, view.high - inset)
        for n in range(3)
    ]


def _card(picture: Pixels, view: SliceView, is_backdrop: bool) -> Card:
    corner, sides = view.low.copy(), np.diag(view.high - view.low)
    corner[view.normal] = view.focus[view.normal]
    down, across = (sides[axis, ::-1].copy() for axis in view.axes)
    return Card(picture, corner[::-1].copy(), across, down, is_backdrop)
