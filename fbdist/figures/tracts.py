"""Pictures of a bounded sample of the streamlines."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from fbdist.figures.colours import Pixels
from fbdist.figures.lines import Floats, Segments, draw
from fbdist.figures.maps import Backdrop, title_of
from fbdist.figures.pyramid import Pyramid
from fbdist.figures.sampling import StreamlineSample
from fbdist.figures.sheet import Canvas, Figure
from fbdist.figures.slices import Point, SliceView, orthogonal_views
from fbdist.geometry.grid import Grid
from fbdist.storage.streamlines import StreamlineStore

_MOST_SEGMENTS = 50_000
_DETAIL_VOXELS, _SLAB_VOXELS = 128, 2.5


def overview(name: str, store: StreamlineStore, sample: StreamlineSample, flat: bool) -> Figure:
    """The sample from two sides, or from above in each of a few sections."""
    segments = Segments.of(sample.points, sample.counts, 1 + len(sample.points) // _MOST_SEGMENTS)
    parts = _sections(segments, store.grid) if flat else {"": segments, " ": segments}
    poses = [np.eye(3)] * len(parts) if flat else _poses(segments.starts)
    seen = np.einsum("pij,nj->pin", poses, np.concatenate([segments.starts, segments.ends]))
    lows, sizes = seen.min(2), np.maximum(np.ptp(seen, axis=2), 8 * store.grid.vox_um)
    pixel_um = max(
        sizes[:, 0].sum() / 1260, sizes[:, 1].max() / 620, min(store.grid.vox_um / 5, sizes.max() / 260)
    )
    panels = []
    for part, axes, low, size in zip(parts.values(), poses, lows, sizes, strict=True):
        camera, corner = (axes / pixel_um).astype(np.float32), (low @ axes).astype(np.float32)
        shape = int(size[1] / pixel_um) + 4, int(size[0] / pixel_um) + 4
        panels.append(_onto(None, draw(part, camera, corner, shape, flat)))
    title = f"{title_of(name)}: {len(sample.counts):,} of {store.totals[:, 0].sum():,}"
    sheet = Canvas.of_panels(title, panels, list(parts), pixel_um)
    for number, axes in enumerate([] if flat else poses):
        sheet.triad(number, axes)
    sheet.direction_key(flat)
    return Figure(name, f"{title}, coloured by direction{'' if flat else ', from two sides'}", sheet.png())


def _sections(segments: Segments, grid: Grid) -> dict[str, Segments]:
    """The first, middle and last that hold any, by label. Drawn over each other, they would seem to cross."""
    numbers = np.rint(segments.starts[:, 2] / grid.voxel_um[0]).astype(int)
    found = np.unique(numbers).tolist() or [0]
    label = f"  section {{}} of {grid.shape[0]}" * (grid.shape[0] > 1)
    chosen = found[0], found[len(found) // 2], found[-1]
    return {"x→ y↓" + label.format(n + 1): segments.selected(numbers == n) for n in chosen}


def _poses(points: Floats) -> list[NDArray[np.float64]]:
    """Two sets of axes across, down and toward the eye, both turned about the points' longest axis."""
    centred = points[:: 1 + len(points) // 5000] - points.mean(0, dtype=np.float64)
    spreads, vectors = np.linalg.eigh(np.einsum("ni,nj->ij", centred, centred))
    across, second = (v * np.sign(v[np.abs(v).argmax()]) for v in (vectors[:, 2], vectors[:, 1]))
    if spreads[2] < 2 * spreads[0]:  # no axis stands out, so one near to x will do
        across, second = np.array([0.96, 0, 0.28]), np.array([0.168, 0.8, -0.576])
    downs = [math.cos(t) * second + math.sin(t) * np.cross(across, second) for t in np.radians([55, -35])]
    # With y down, z points away from the eye.
    return [np.stack([across, down, -np.cross(across, down)]) for down in downs]


def _onto(scan: Pixels | None, lines: Image.Image) -> Pixels:
    ground = (
        Image.new("RGB", lines.size) if scan is None else Image.fromarray(scan - scan // 3).convert("RGB")
    )
    ground.paste(lines, mask=lines)
    return np.asarray(ground)


def close_ups(
    name: str, store: StreamlineStore, sample: StreamlineSample, scan: Pyramid, focus: Point, flat: bool
) -> Iterator[Figure]:
    """The streamlines that pass near the planes through a point, over the scan at full resolution."""
    grid = store.grid
    first_voxel = np.array(grid.origin_um)
    # On a streamline, so that there is something to see however sparse the sample.
    some = sample.points[:: 1 + len(sample.points) // 20000, ::-1] + first_voxel
    focus = some[((some - focus) ** 2).sum(1).argmin()]
    views = orthogonal_views(scan.grid, focus, flat, (4 if flat else 1) * _DETAIL_VOXELS * grid.vox_um)
    every = 1 + len(sample.points) // (4 * _MOST_SEGMENTS)
    segments, backdrop = Segments.of(sample.points, sample.counts, every), Backdrop.of(scan, views)
    panels = [
        _onto(under, _near_plane(segments, view, first_voxel, grid.voxel_um[view.normal], flat))
        for view, under in zip(views, backdrop.panels, strict=True)
    ]
    sheet = Canvas.of_views(f"{title_of(name)} on the scan", panels, views)
    sheet.direction_key(flat)
    where = "in the section" if flat else f"within {_SLAB_VOXELS} voxels of each plane"
    yield Figure(f"{name}_on_scan", f"The sampled streamlines {where}, over the scan", sheet.png())


def _near_plane(
    segments: Segments, view: SliceView, origin: Point, voxel_um: float, flat: bool
) -> Image.Image:
    low, high = view.low - origin, view.high - origin
    reach = (0.5 if flat else _SLAB_VOXELS) * voxel_um
    low[view.normal], high[view.normal] = view.focus[view.normal] - origin[view.normal] + [-reach, reach]
    for axis in (view.normal, *view.axes):
        place = segments.starts[:, 2 - axis]
        segments = segments.selected((place >= low[axis]) & (place <= high[axis]))
    # Few enough that the scan shows between them.
    owners, lengths = segments.owners, np.linalg.norm(segments.ends - segments.starts, axis=1) / view.pixel_um
    allowed = np.cumsum(np.bincount(owners, lengths, minlength=1)) <= 0.04 * math.prod(view.shape)
    allowed[owners[:1]] = True
    camera = (
        np.eye(3, dtype=np.float32)[[2 - view.axes[1], 2 - view.axes[0], 2 - view.normal]] / view.pixel_um
    )
    corner = low[::-1].astype(np.float32)
    return draw(segments.selected(allowed[owners]), camera, corner, view.shape, flat, lit=False)
