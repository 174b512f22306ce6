"""Which figures the report draws from a result."""

from collections.abc import Callable, Iterator
from functools import partial

from fbdist.figures import tracts
from fbdist.figures.glyphs import glyph_figure
from fbdist.figures.maps import Backdrop, is_drawable, map_figure
from fbdist.figures.pyramid import Pyramid, same_frame
from fbdist.figures.sampling import sample_of
from fbdist.figures.sheet import Figure
from fbdist.figures.slices import Point, affordable, find_focus, views_within_budget
from fbdist.geometry.box import Box
from fbdist.geometry.grid import Grid
from fbdist.report.contents import USUAL_MAPS, ResultContents
from fbdist.storage.streamlines import StreamlineStore

#: The heading that figures go under, what they show, and the function that draws them.
Drawing = tuple[str, str, Callable[[], Iterator[Figure]]]


class Pictures:
    """`flat` says that the result is of sections, whose directions lie in their plane.

    With a `window`, only that part of the scan is shown.
    """

    def __init__(self, contents: ResultContents, grid: Grid, flat: bool, window: Box | None = None) -> None:
        self._contents, self._grid, self._flat = contents, grid, flat
        self._one_plane = flat or grid.shape[0] == 1
        images = contents.images
        self._shown = grid.cropped(window) if window and window.size else grid
        self._focus = find_focus(images.get("mask") or images.get("density"), grid, window)
        aligned = [i for i in images.values() if is_drawable(i) and same_frame(i.grid, grid)]
        self._views = views_within_budget(aligned, self._shown, self._focus, self._one_plane)
        self._scan = contents.background
        self._scan_fits = self._scan is not None and affordable(self._scan, self._views)
        self._backdrop = Backdrop.of(self._scan if self._scan_fits else None, self._views)

    def drawings(self) -> Iterator[Drawing]:
        for name, store in self._contents.streamlines.items():
            yield "Streamlines", name, partial(self._streamlines, name, store)
        if scan := self._contents.scan:
            yield "Slices", "the scan", partial(self._slices, scan)
        for name, image in self._contents.images.items():
            if image.encoding.kind == "harmonics":
                yield "FODs", name, partial(self._glyphs, image)
            elif is_drawable(image):
                heading = "Slices" if name in (*USUAL_MAPS, self._contents.stand_in) else "More maps"
                yield heading, name, partial(self._map, image)

    def _slices(self, scan: Pyramid) -> Iterator[Figure]:
        if self._scan_fits:
            return self._backdrop.figures(self._views)
        views = views_within_budget([scan], self._shown, self._focus, self._one_plane)
        return Backdrop.of(scan, views).figures(views)

    def _map(self, image: Pyramid) -> Iterator[Figure]:
        if same_frame(image.grid, self._grid):
            yield map_figure(
                image, self._views, self._backdrop, self._flat, self._contents.images.get("mask")
            )
        else:
            middle = self._focus_of(image)
            views = views_within_budget([image], image.grid, middle, image.grid.shape[0] == 1)
            yield map_figure(image, views, Backdrop.of(None, views), False)

    def _focus_of(self, image: Pyramid) -> Point:
        """In another image's space, where the scan lies: the middle may miss a thin slab."""
        images = self._contents.images.values()
        ours = (i for i in images if i.name.startswith("density_in_") and same_frame(i.grid, image.grid))
        return find_focus(next(ours, None), image.grid)

    def _glyphs(self, fod: Pyramid) -> Iterator[Figure]:
        if same_frame(fod.grid, self._grid):
            yield glyph_figure(fod, self._scan, self._focus, self._one_plane, self._flat)
        else:
            yield glyph_figure(fod, None, self._focus_of(fod), fod.grid.shape[0] == 1, False)

    def _streamlines(self, name: str, store: StreamlineStore) -> Iterator[Figure]:
        sample, scan, aligned = sample_of(store), self._scan, same_frame(store.grid, self._grid)
        if len(sample.counts):
            yield tracts.overview(name, store, sample, self._flat and aligned)
            if scan and aligned and name == "streamlines":
                yield from tracts.close_ups(name, store, sample, scan, self._focus, self._flat)
