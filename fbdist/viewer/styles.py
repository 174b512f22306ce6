"""How Neuroglancer draws each kind of layer, and what the page's colour key says of it."""

from typing import Any, NamedTuple

import numpy as np

from fbdist.figures import colours
from fbdist.figures.maps import ColourScale
from fbdist.methods.peaks import MOST_PEAKS

_STOPS = 13
#: With more, the first view holds only the coarsest level of detail, so that it opens sooner.
_MANY_POINTS = 10**7
_COLOUR = """void main() {
  vec3 colour = vec3(
    toNormalized(getDataValue(0)), toNormalized(getDataValue(1)), toNormalized(getDataValue(2)));
  emitRGBA(vec4(colour, min(1.0, length(colour))));
}"""
_LINES = """#uicontrol float width slider(min=0.5, max=6, default=1.5)
void main() {
  setColor(prop_direction());
  setLineWidth(width);
  setEndpointMarkerSize(0.0);
  setEndpointMarkerBorderWidth(0.0);
}"""
_RAMP = """vec3 ramp(float value) {
  vec3 stops[%(count)d] = vec3[](%(stops)s);
  float place = clamp(value, 0.0, 1.0) * float(%(count)d - 1);
  int below = min(int(place), %(count)d - 2);
  return mix(stops[below], stops[below + 1], place - float(below)) / 255.0;
}
"""
_MAP = """#uicontrol invlerp normalized(clamp=false)
void main() {
  float value = float(toRaw(getDataValue()));
  if (value == 0.0 || isnan(value)) emitTransparent();
  else emitRGB(ramp(%s));
}"""
#: Draws each cell's peaks as sticks through its middle, as they project on the plane of the slice.
_PEAKS = """#uicontrol float width slider(min=0.01, max=0.2, default=0.05)
void main() {
  vec3 normal = normalize(cross(dFdx(vChunkPosition), dFdy(vChunkPosition)));
  vec3 place = fract(vChunkPosition) - 0.5;
  place -= normal * dot(place, normal);
  vec4 colour = vec4(0.0);
  for (int peak = %d; peak >= 0; peak--) {
    vec3 v = vec3(getDataValue(3 * peak), getDataValue(3 * peak + 1), getDataValue(3 * peak + 2));
    vec3 arm = 0.44 * (v - normal * dot(v, normal));
    float along = clamp(dot(place, arm) / max(dot(arm, arm), 1e-9), -1.0, 1.0);
    if (v != vec3(0.0) && length(place - along * arm) < width) colour = vec4(%s, 1.0);
  }
  emitRGBA(colour);
}"""


class Style(NamedTuple):
    #: Part of the layer's state.
    layer: dict[str, Any]
    #: For `start.js`: a title, and "directions" or a ramp's colours and unit.
    key: dict[str, Any] | None = None


def _stops(ramp: colours.Pixels) -> list[list[int]]:
    return list(ramp[np.linspace(0, 255, _STOPS).round().astype(int)].tolist())


def _ramp(ramp: colours.Pixels) -> str:
    stops = ", ".join(f"vec3({r}, {g}, {b})" for r, g, b in _stops(ramp))
    return _RAMP % {"count": _STOPS, "stops": stops}


def _direction_key(flat: bool) -> dict[str, Any]:
    if flat:
        title = "Direction, anticlockwise from the right"
        return {"title": title, "colours": _stops(colours.HUES), "range": [0, 180], "unit": "°"}
    return {"title": "Direction", "axes": ["x", "y", "z"]}


def lines(flat: bool, points: int) -> Style:
    apart = 4 if points > _MANY_POINTS else 2
    spacings = {"crossSectionAnnotationSpacing": 20, "projectionAnnotationSpacing": apart}
    return Style({"type": "annotation", "shader": _LINES, **spacings}, _direction_key(flat))


def directions(flat: bool) -> Style:
    return Style({"type": "image", "shader": _COLOUR, "opacity": 0.35}, _direction_key(flat))


def peaks(flat: bool) -> Style:
    colour = "ramp(fract(atan(-v.y, v.x) / 3.14159265))" if flat else "abs(normalize(v))"
    shader = _ramp(colours.HUES) * flat + _PEAKS % (MOST_PEAKS - 1, colour)
    layer = {"type": "image", "shader": shader, "opacity": 1, "crossSectionRenderScale": 24}
    return Style(layer, _direction_key(flat))


def anatomy(low: float, high: float) -> Style:
    return Style({"type": "image", "shaderControls": {"normalized": {"range": [low, high]}}, "opacity": 1})


def values(title: str, scale: ColourScale, is_angle: bool) -> Style:
    """What lies below shows through, and wholly where there is no value."""
    shader = _ramp(scale.colours) + _MAP % ("fract(normalized())" if is_angle else "normalized()")
    controls = {"normalized": {"range": [scale.low, scale.high]}}
    key = {"title": title, "colours": _stops(scale.colours), "range": [scale.low, scale.high]}
    layer = {"type": "image", "shader": shader, "shaderControls": controls, "opacity": 0.6}
    return Style(layer, key | {"unit": scale.unit})


def labels() -> Style:
    return Style({"type": "segmentation", "selectedAlpha": 0.3})


def region(name: str, number: int) -> Style:
    colour = colours.distinct_colours(number).tolist()
    layer = labels().layer | {"segmentDefaultColor": "#{:02x}{:02x}{:02x}".format(*colour)}
    return Style(layer, {"title": name, "swatch": colour})
