"""The layers of a result, and the state in which Neuroglancer opens them."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fbdist.errors import InputError
from fbdist.figures import colours
from fbdist.figures.maps import ANATOMY, is_drawable, scale_of, title_of
from fbdist.figures.pyramid import Pyramid, bounds_um, same_frame
from fbdist.figures.slices import cut, find_focus, views_within_budget
from fbdist.scenes.sources import Sources
from fbdist.viewer import derived, styles
from fbdist.viewer.annotations import LineSource
from fbdist.viewer.volumes import VolumeSource

#: An image whose coarsest level has a longer side than this is too slow to be shown whole at first.
_LARGEST_LEVEL = 1024
_SHOWN_AT_FIRST = ("scan", "directions", "streamlines")


class SceneLayer(NamedTuple):
    name: str
    source: VolumeSource | LineSource
    style: styles.Style


class Scene:
    """Everything is shown in the scan's frame."""

    def __init__(self, result: Sources) -> None:
        self._result, self._grid, self.flat = result, result.grid, result.flat
        grid, images = result.grid, result.contents.images
        self.title, self.one_plane = result.folder.location.name, self.flat or grid.shape[0] == 1
        self._left_out: list[str] = []
        self._focus = find_focus(images.get("mask") or images.get("density"), grid)
        #: By the name in their address.
        self.layers = {image.name: self._image_layer(image) for image in self._images()}
        self.layers |= {f"region_{n}": layer for n, layer in enumerate(self._regions())}
        for name, store in result.contents.streamlines.items():
            if same_frame(store.grid, grid) and not result.transform_of(name):
                style = styles.lines(self.flat, int(store.totals[:, 1].sum()))
                self.layers[name] = SceneLayer(name, LineSource(store, self.flat), style)
        self._dimensions = {a: [side / 1e6, "m"] for a, side in zip("xyz", grid.voxel_um[::-1], strict=True)}

    @property
    def warnings(self) -> list[str]:
        slow = ", ".join(self._without_overview())
        advice = f"No coarse levels are stored for {slow}, so that is slow unless you zoom in."
        return self._left_out + [advice] * bool(slow)

    @property
    def _largest_level(self) -> int:
        return _LARGEST_LEVEL * (4 if self.one_plane else 1)

    def _pyramids(self) -> dict[str, Pyramid]:
        sources = {name: layer.source for name, layer in self.layers.items()}
        return {name: source.image for name, source in sources.items() if isinstance(source, VolumeSource)}

    def _without_overview(self) -> list[str]:
        coarsest = {name: image.levels[-1].grid for name, image in self._pyramids().items()}
        return [name for name, grid in coarsest.items() if max(grid.shape) > self._largest_level]

    def _first_view(self) -> tuple[set[str], float]:
        """The layers that are on, and the side in view: all of it, if some image has an overview."""
        on, slow = set(filter(self.is_on, self.layers)), set(self._without_overview())
        if on & slow and not on & self._pyramids().keys() - slow:
            return on, self._largest_level * self._grid.vox_um / 2
        return on - slow, max(self._grid.extent_um)

    def _images(self) -> Iterator[Pyramid]:
        result = self._result
        if result.contents.scan or (result.loaded.job.input.path and not result.contents.background):
            try:
                yield result.scan
            except InputError as error:
                self._left_out.append(f"The scan is not shown, as the result holds no copy. {error}")
        for name, image in result.contents.images.items():
            if transform := result.transform_of(name):
                if is_drawable(image) and name.startswith(("dmri_", "comparison_")):
                    yield derived.carried_image(image, transform, self._grid, self.flat)
            elif same_frame(image.grid, self._grid) and image.encoding.kind == "harmonics":
                yield derived.peak_image(image, self.flat)
            elif same_frame(image.grid, self._grid) and is_drawable(image):
                yield image

    def _regions(self) -> Iterator[SceneLayer]:
        result = self._result
        with contextlib.suppress(InputError):  # the input has gone, of which there is a warning
            for n, (name, region) in enumerate(
                result.plan.regions.items() if result.loaded.job.regions else ()
            ):
                image = derived.region_image(name, region, self._grid, self.flat, result.folder.location)
                yield SceneLayer(f"region {name}", VolumeSource(image, self.flat), styles.region(name, n))

    def _image_layer(self, image: Pyramid) -> SceneLayer:
        kind = image.encoding.kind
        if kind in ("axis", "peaks"):
            style = (styles.directions if kind == "axis" else styles.peaks)(self.flat)
        elif kind == "label":
            style = styles.labels()
        else:
            view = views_within_budget([image], self._grid, self._focus, True)[0]
            sample = [image.decoded(cut(image, view).stored)]
            if image.name in (*ANATOMY, self._result.contents.stand_in):
                style = styles.anatomy(*colours.display_range(sample))
            else:
                style = styles.values(title_of(image.name), scale_of(image, sample), kind == "angle")
        return SceneLayer(image.name, VolumeSource(image, self.flat), style)

    def is_on(self, name: str) -> bool:
        return name in (*_SHOWN_AT_FIRST, self._result.contents.stand_in)

    def keys(self) -> dict[str, Any]:
        return {layer.name: layer.style.key for layer in self.layers.values() if layer.style.key}

    def state(self, data_url: str) -> dict[str, Any]:
        """`data_url` is where the browser finds the sources, by name."""
        on, side_um = self._first_view()
        layers = [
            {"name": name, "source": self._placed(f"{data_url}/{key}", source), **style.layer}
            | {"visible": key in on}
            for key, (name, source, style) in self.layers.items()
        ]
        across = side_um / min(self._grid.voxel_um)
        return {
            "title": self.title,
            "dimensions": self._dimensions,
            "position": (self._focus / self._grid.voxel_um)[::-1].tolist(),
            "crossSectionScale": across / (700 if self.one_plane else 400),
            "crossSectionDepth": -6,
            "projectionScale": 1.4 * max(self._grid.extent_um) / min(self._grid.voxel_um),
            "projectionOrientation": [-0.22, 0.41, 0.1, 0.88],
            "crossSectionBackgroundColor": "#000000",
            "showSlices": False,
            "showAxisLines": False,
            "showDefaultAnnotations": False,
            "layout": "xy" if self.one_plane else "4panel-alt",
            "layers": layers,
        }

    def _placed(self, url: str, source: VolumeSource | LineSource) -> dict[str, Any]:
        """Moves a source's corner to where it lies, so that a position times the voxel size is in µm."""
        grid = source.store.grid if isinstance(source, LineSource) else source.image.grid
        has_channels = isinstance(source, VolumeSource) and source.channels > 1
        dimensions = self._dimensions | ({"c^": [1, ""]} if has_channels else {})
        matrix = np.eye(len(dimensions), len(dimensions) + 1)
        matrix[:3, -1] = (bounds_um(grid)[0] / self._grid.voxel_um)[::-1]
        transform = {"matrix": matrix.tolist(), "outputDimensions": dimensions}
        return {"url": f"precomputed://{url}", "transform": transform}
