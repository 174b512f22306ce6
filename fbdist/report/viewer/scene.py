"""The layers of a result, and the state in which Neuroglancer opens them."""

from typing import Any

import numpy as np

from fbdist.figures import colours
from fbdist.figures.maps import is_drawable
from fbdist.figures.pyramid import Pyramid, bounds_um, same_frame
from fbdist.figures.slices import cut, find_focus, views_within_budget
from fbdist.geometry.grid import Grid
from fbdist.report.contents import ResultContents
from fbdist.report.viewer.annotations import LineSource
from fbdist.report.viewer.volumes import VolumeSource

#: An image whose coarsest level has a longer side than this is opened zoomed in.
_LARGEST_LEVEL = 2048
_COLOUR_SHADER = """void main() {
  vec3 colour = vec3(
    toNormalized(getDataValue(0)), toNormalized(getDataValue(1)), toNormalized(getDataValue(2)));
  emitRGBA(vec4(colour, min(1.0, length(colour))));
}"""
_LINE_SHADER = """#uicontrol float width slider(min=0.5, max=6, default=1.5)
void main() {
  setColor(prop_direction());
  setLineWidth(width);
  setEndpointMarkerSize(0.0);
  setEndpointMarkerBorderWidth(0.0);
}"""


class Scene:
    """Holds what lies in the scan's frame. Images on an MRI's grid do not, and are left out."""

    def __init__(self, title: str, contents: ResultContents, grid: Grid, flat: bool) -> None:
        self._title, self._grid, self._one_plane = title, grid, flat or grid.shape[0] == 1
        #: What the user should know is left out.
        self.warnings: list[str] = []
        self._focus = find_focus(contents.images.get("mask") or contents.images.get("density"), grid)
        images = [i for i in (contents.scan, *contents.images.values()) if i and is_drawable(i)]
        self.sources: dict[str, VolumeSource | LineSource] = {
            **{i.name: VolumeSource(i, flat) for i in images if same_frame(i.grid, grid)},
            **{n: LineSource(s, flat) for n, s in contents.streamlines.items() if same_frame(s.grid, grid)},
        }
        self._side_um = max(grid.extent_um)
        if large := [i.name for i in images if max(i.levels[-1].grid.shape) > _LARGEST_LEVEL]:
            self._side_um = _LARGEST_LEVEL * grid.vox_um / 4
            self.warnings.append(
                f"No coarse levels are stored for {', '.join(large)}, so zooming far out is slow."
            )
        self._dimensions = {a: [side / 1e6, "m"] for a, side in zip("xyz", grid.voxel_um[::-1], strict=True)}
        self._styles = {name: self._style(name, source) for name, source in self.sources.items()}

    def state(self, data_url: str) -> dict[str, Any]:
        """`data_url` is where the browser finds the sources, by name."""
        layers = [
            {"name": name, "source": self._placed(f"{data_url}/{name}", source), **self._styles[name]}
            for name, source in self.sources.items()
        ]
        across = self._side_um / min(self._grid.voxel_um)
        return {
            "title": self._title,
            "dimensions": self._dimensions,
            "position": (self._focus / self._grid.voxel_um)[::-1].tolist(),
            "crossSectionScale": across / (700 if self._one_plane else 400),
            "crossSectionDepth": -6,
            "projectionScale": 1.4 * max(self._grid.extent_um) / min(self._grid.voxel_um),
            "projectionOrientation": [-0.22, 0.41, 0.1, 0.88],
            "crossSectionBackgroundColor": "#000000",
            "showSlices": False,
            "showAxisLines": False,
            "showDefaultAnnotations": False,
            "layout": "xy" if self._one_plane else "4panel-alt",
            "layers": layers,
        }

    def _placed(self, url: str, source: VolumeSource | LineSource) -> dict[str, Any]:
        """Moves a source's corner to where it lies, so that a position times the voxel size is in µm."""
        grid = source.store.grid if isinstance(source, LineSource) else source.image.grid
        has_channels = isinstance(source, VolumeSource) and source.is_colour
        dimensions = self._dimensions | ({"c^": [1, ""]} if has_channels else {})
        matrix = np.eye(len(dimensions), len(dimensions) + 1)
        matrix[:3, -1] = (bounds_um(grid)[0] / self._grid.voxel_um)[::-1]
        transform = {"matrix": matrix.tolist(), "outputDimensions": dimensions}
        return {"url": f"precomputed://{url}", "transform": transform}

    def _style(self, name: str, source: VolumeSource | LineSource) -> dict[str, Any]:
        if isinstance(source, LineSource):
            spacings = {"crossSectionAnnotationSpacing": 20, "projectionAnnotationSpacing": 2}
            return {
                "type": "annotation",
                "shader": _LINE_SHADER,
                "visible": name == "streamlines",
                **spacings,
            }
        shown = {"visible": name in ("scan", "birefringence", "directions")}
        if source.is_colour:
            return {"type": "image", "shader": _COLOUR_SHADER, "opacity": 0.35, **shown}
        if source.image.encoding.kind == "label":
            return {"type": "segmentation", **shown}
        controls = {"normalized": {"range": self._limits(source.image)}}
        return {"type": "image", "shaderControls": controls, "opacity": 1, **shown}

    def _limits(self, image: Pyramid) -> tuple[float, float]:
        view = views_within_budget([image], self._grid, self._focus, True)[0]
        return colours.display_range([image.decoded(cut(image, view).stored)])
