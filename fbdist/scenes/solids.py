"""Streamlines and glyphs as things in space. Points are x, y, z in micrometres, in the scan's frame."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.errors import InputError
from fbdist.figures import colours, meshes
from fbdist.figures.colours import Pixels
from fbdist.figures.lines import Segments
from fbdist.figures.maps import title_of
from fbdist.figures.page import Keys, Ramp
from fbdist.figures.render import Doubles, Surface, Tubes
from fbdist.figures.slices import SliceView
from fbdist.job.section import suggestion
from fbdist.reference.atlas.stored import through_region
from fbdist.scenes.request import Request
from fbdist.scenes.sources import Sources, nearest_values
from fbdist.stages.analysis.selection import Selection
from fbdist.stages.export.files import columns_of
from fbdist.stages.regions.lookup import Sampler
from fbdist.storage.values import StreamlineValues

_MOST_BATCHES, _MOST_SEGMENTS, _SEGMENTS_ACROSS = 256, 3 * 10**6, 400
_GLYPHS_ACROSS, _MOST_VERTICES = 36, 3 * 10**6
_MOST_KEYS = 12


def _chosen(
    sources: Sources, name: str, request: Request, low: Doubles, high: Doubles
) -> tuple[Selection, dict[str, Any]]:
    store, transform = sources.contents.streamlines[name], sources.transform_of(name)
    values = StreamlineValues.among(store, sources.folder.finished())
    if transform:
        corners = transform.to_reference(np.array(list(itertools.product(*zip(low, high, strict=True)))))
        low, high = corners.min(0), corners.max(0)
    near = [store.firsts[batch] + ranks for batch, ranks in store.near(low, high, _MOST_BATCHES)]
    selection = Selection(store, np.concatenate([np.zeros(0, np.int64), *near]))
    for region in request.regions:
        if transform:
            raise InputError(f"region: cannot choose among {name}, which lie in another image. Leave it out.")
        selection = through_region(selection, values.get("regions"), region)
    selection = selection.sample(request.count, 0)
    return selection, columns_of(selection, values.values())


def streamline_tubes(
    sources: Sources, name: str, request: Request, keys: Keys, low: Doubles, high: Doubles
) -> Tubes:
    """The parts of a random sample that lie in a box."""
    selection, columns = _chosen(sources, name, request, low, high)
    store, transform, size = selection.store, sources.transform_of(name), float((high - low).max())
    found, first = [(np.zeros((0, 2, 3)), np.zeros(0, np.int64))], 0
    for bundle in selection.pieces():
        points: Doubles = store.points_um(bundle.points)
        points = transform.to_scan(points) if transform else points
        step = np.median(np.linalg.norm(np.diff(points[:1000], axis=0), axis=1))
        segments = Segments.of(points, bundle.counts, max(1, int(size / _SEGMENTS_ACROSS / step)))
        ends = np.stack([segments.starts, segments.ends], 1)
        inside = ((ends.mean(1) >= low) & (ends.mean(1) <= high)).all(1)
        found.append((ends[inside], first + segments.owners[inside]))
        first += len(bundle.counts)
        if sum(len(part) for part, _ in found) > _MOST_SEGMENTS:
            raise InputError(f"count: {request.count:,} streamlines are too long to draw here. Give fewer.")
    ends, owners = map(np.concatenate, zip(*found, strict=True))
    radius_um = (
        size / float(np.clip(12 * np.sqrt(len(selection)), 160, 900)) / (1 if request.view == "3d" else 1.8)
    )
    return Tubes(ends, _colours(sources, name, request, keys, ends, owners, columns), radius_um)


def _colours(
    sources: Sources,
    name: str,
    request: Request,
    keys: Keys,
    ends: Doubles,
    owners: NDArray[np.int64],
    columns: dict[str, Any],
) -> Pixels:
    by, images = request.colour_by, sources.contents.images
    if by == "direction":
        keys.has_directions = True
        return (30 + 0.88 * colours.direction_colour((ends[:, 1] - ends[:, 0]).T, keys.flat)).astype(np.uint8)
    if by == "source":
        return np.tile(_named_colour(keys, title_of(name)), (len(ends), 1))
    regions = [column for column in columns if column.startswith("in_")]
    if by == "region" and regions:
        painted = np.full((len(ends), 3), 150, np.uint8)
        for column in reversed(regions):
            painted[columns[column].whole()[owners] > 0] = _named_colour(keys, column.removeprefix("in_"))
        return painted
    if by == "cluster" and name == "centroids":
        return colours.distinct_colours(owners)
    if by in columns:
        values = columns[by].whole()[owners]
    elif by in images and not (images[by].encoding.channels or sources.transform_of(by)):
        store, image = sources.contents.streamlines["streamlines"], images[by]
        sampler = Sampler(lambda box: image.decoded(image.levels[0].read(box)), image.grid, store.grid)
        values = (
            sampler.at(np.rint(store.quanta(ends.mean(1))).astype(np.int32)) if len(ends) else np.zeros(0)
        )
    else:
        choices = ["direction", "source", *["region"] * bool(regions), *columns, *images]
        raise InputError(f'colour_by: {name} have no "{by}". {suggestion(by, choices)}')
    if by in ("cluster", "start_label", "end_label"):
        has_none = values < 0 if by == "cluster" else values == 0
        if len(found := np.unique(values[~has_none])) <= _MOST_KEYS:
            keys.names |= {f"{title_of(by)} {n}": colours.distinct_colours(n) for n in found.tolist()}
        return np.where(has_none[:, None], np.uint8(150), colours.distinct_colours(values))
    usual = np.quantile(values[np.isfinite(values)], [0.02, 0.98]) if np.isfinite(values).any() else (0, 1)
    low, high = request.limits.get(by, (usual[0], max(usual[1], usual[0] + 1e-6)))
    keys.ramps.append(
        Ramp(title_of(by.removesuffix("_um")) + " (µm)" * by.endswith("_um"), colours.EVEN, low, high)
    )
    return colours.EVEN[colours.scaled(values, low, high)]


def _named_colour(keys: Keys, name: str) -> Pixels:
    return keys.names.setdefault(name, colours.distinct_colours(len(keys.names)))


def _lattice(sources: Sources, name: str, view: SliceView, most: int) -> tuple[Doubles, float]:
    """Places for glyphs in a plane, on the centres of the image's voxels if it has the scan's frame."""
    grid, places = sources.image(name).grid, [view.focus[axis : axis + 1] for axis in range(3)]
    sides = [grid.vox_um if sources.transform_of(name) else grid.voxel_um[axis] for axis in view.axes]
    spacing_um = max(*sides, float((view.high - view.low)[list(view.axes)].max()) / most)
    steps = [side * np.ceil(spacing_um / side - 1e-6) for side in sides]
    for axis, side, step in zip(view.axes, sides, steps, strict=True):
        origin = view.low[axis] + side / 2 if sources.transform_of(name) else grid.origin_um[axis]
        start = origin + side * np.ceil((view.low[axis] + (step - side) / 2 - origin) / side)
        places[axis] = np.arange(start, view.high[axis], step)
    return np.stack(np.meshgrid(*places, indexing="ij")[::-1], -1).reshape(-1, 3), float(min(steps))


def _each_row(sources: Sources, name: str, points: Doubles) -> NDArray[np.float32]:
    """(point, channel). A few rows at a time, so that a whole plane of a large image is never held."""
    parts = np.array_split(points, max(1, len(points) // 8))
    return np.concatenate([nearest_values(sources.image(name), part).T for part in parts])


def glyph_surface(sources: Sources, name: str, keys: Keys, view: SliceView) -> Surface:
    """`name` is an image of FODs, or "tensors" or "sticks" for the directions."""
    is_fod, transform = name in sources.contents.images, sources.transform_of(name)
    centres, spacing_um = _lattice(
        sources, name if is_fod else "directions", view, _GLYPHS_ACROSS * (1 + is_fod)
    )
    places = transform.to_reference(centres) if transform else centres
    values = _each_row(sources, name if is_fod else "directions", places).astype(np.float64)
    shown = values[:, 0] > 0 if is_fod else values.any(1)
    centres, places, values = centres[shown], places[shown], values[shown]
    vertices = int(np.clip(_MOST_VERTICES // max(1, len(centres)), 200, 2000 if is_fod else 400))
    points, triangles = meshes.sphere(vertices)
    if is_fod:
        shapes = meshes.fod_shapes(values, points)
        if transform and len(shapes):
            moved = shapes @ transform.jacobians(places).transpose(0, 2, 1)
            before, after = (np.linalg.norm(each, axis=2, keepdims=True) for each in (shapes, moved))
            shapes = moved * before / after.clip(1e-30)
        towards = np.where(shapes.any(2, keepdims=True), shapes, points)
    else:
        shapes, towards = (
            points @ _tensors(sources, name, centres, values),
            values[:, None].repeat(len(points), 1),
        )
    keys.has_directions = True
    colour = (25 + 0.9 * colours.direction_colour(np.moveaxis(towards, -1, 0), keys.flat)).astype(np.uint8)
    return Surface(centres[:, None] + (0.75 if is_fod else 0.5) * spacing_um * shapes, colour, triangles)


def _tensors(sources: Sources, name: str, centres: Doubles, axes: Doubles) -> Doubles:
    images, names = sources.contents.images, [f"eigenvalue{n}" for n in (1, 2, 3)]
    if name == "sticks":
        return meshes.cigars(axes, np.full(len(axes), 0.84))
    if images.keys() >= {"eigenvectors", *names}:
        vectors = _each_row(sources, "eigenvectors", centres).reshape(-1, 3, 3).astype(np.float64)
        values = np.hstack([_each_row(sources, each, centres) for each in names]).astype(np.float64)
        return meshes.fibre_tensors(vectors, values, dict(sources.loaded.job.orientation)["gamma"])
    if "fa" not in images:
        raise InputError(f"{sources.folder.location}: has no FA to shape tensors by. Show sticks.")
    return meshes.cigars(axes, _each_row(sources, "fa", centres)[:, 0].astype(np.float64))
