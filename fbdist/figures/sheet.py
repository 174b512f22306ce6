"""Figures: panels in a row on black, with a title, a scale bar and a key. Drawn by Pillow, for speed."""

import functools
import importlib.util
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from fbdist.figures.colours import Pixels, direction_colour
from fbdist.figures.slices import SliceView
from fbdist.words import format_length, format_number, shortened

MARGIN, _HEAD, _FOOT, _LEAST_WIDTH, _LEAST_PANEL = 14, 56, 62, 560, 170
_BAR_WIDTH, _KEY_SIDE = 200, 48
_AXIS_COLOURS = ("#ff5555", "#55ff55", "#7799ff")


@dataclass(frozen=True)
class Figure:
    #: Fit for a file name.
    name: str
    caption: str
    png: bytes


@functools.cache
def font(size: int) -> ImageFont.FreeTypeFont:
    """Matplotlib's own font, which has µ, σ and ρ. It is found without the cost of importing Matplotlib."""
    spec = importlib.util.find_spec("matplotlib")
    assert spec and spec.origin
    path = Path(spec.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(
        path if path.exists() else path.name, size, layout_engine=ImageFont.Layout.BASIC
    )


def round_below(value: float) -> float:
    """The largest of 1, 2, 5, 10, 20 and so on that is at most the value."""
    power = 10.0 ** math.floor(math.log10(value))
    return max(step for step in (1, 2, 5) if step * power <= value * (1 + 1e-9)) * power


def view_label(view: SliceView) -> str:
    down, across = ("zyx"[axis] for axis in view.axes)
    place = round(view.focus[view.normal], 1 - math.floor(math.log10(view.pixel_um))) + 0.0
    return f"{across}→ {down}↓  {'zyx'[view.normal]} = {format_length(place)}"


class Canvas:
    """A canvas. With a palette it takes images of one channel, which are a third of the work to encode."""

    def __init__(self, width: int, height: int, palette: Pixels | None = None) -> None:
        self._palette, self._lefts = palette, [MARGIN]
        self.image = Image.new("RGB" if palette is None else "L", (width, height))
        self._draw = ImageDraw.Draw(self.image)

    @classmethod
    def of_panels(
        cls,
        title: str,
        panels: Sequence[Pixels],
        labels: Sequence[str],
        pixel_um: float,
        palette: Pixels | None = None,
    ) -> "Canvas":
        lefts = np.cumsum(
            [MARGIN, *(max(panel.shape[1], _LEAST_PANEL) + MARGIN for panel in panels)]
        ).tolist()
        sheet = cls(max(lefts[-1], _LEAST_WIDTH), _HEAD + max(map(len, panels)) + _FOOT, palette)
        sheet._lefts = lefts
        sheet.text(MARGIN, 20, shortened(title, sheet.image.width // 8), size=16)
        for left, panel, label in zip(lefts[:-1], panels, labels, strict=True):
            sheet.text(left, _HEAD - 11, label)
            sheet.paste(panel, left, _HEAD)
        sheet.scale_bar(pixel_um)
        return sheet

    @classmethod
    def of_views(
        cls, title: str, panels: Sequence[Pixels], views: Sequence[SliceView], palette: Pixels | None = None
    ) -> "Canvas":
        return cls.of_panels(title, panels, [*map(view_label, views)], views[0].pixel_um, palette)

    def text(self, x: float, y: float, text: str, anchor: str = "lm", size: int = 13) -> None:
        self._draw.text((x, y), text, "white", font(size), anchor)

    def paste(self, pixels: Pixels, x: int, y: int) -> None:
        self.image.paste(Image.fromarray(pixels), (x, y))

    def scale_bar(self, pixel_um: float) -> None:
        length_um, y = round_below(160 * pixel_um), self.image.height - _FOOT // 2
        right = MARGIN + round(length_um / pixel_um)
        self._draw.rectangle((MARGIN, y - 2, right - 1, y + 2), "white")
        self.text(right + 8, y, format_length(length_um))

    def colour_bar(self, low: float, high: float, unit: str = "", colours: Pixels | None = None) -> None:
        """In the sheet's palette, unless `colours` are given. These leave black for what has no value."""
        ramp = np.linspace(0, 255, _BAR_WIDTH).astype(np.uint8)
        left, y = self.image.width - MARGIN - _BAR_WIDTH, self.image.height - _FOOT + 16
        self.paste(np.repeat((ramp if colours is None else colours[ramp])[None], 12, 0), left, y)
        self.text(left, y + 24, f"{format_number(low)}{unit}")
        self.text(left + _BAR_WIDTH, y + 24, f"{format_number(high)}{unit}", "rm")
        self.text(left - 12, y + 6, "" if colours is None else "black: no value", "rm")

    def legend(self, names: Sequence[str], colours: Pixels) -> None:
        right, y = self.image.width - MARGIN, self.image.height - _FOOT // 2
        for name, colour in reversed(list(zip(names, colours, strict=True))):
            self.text(right, y, name, "rm")
            right -= round(font(13).getlength(name)) + 17
            self.paste(np.broadcast_to(colour, (12, 12, *colour.shape)).copy(), right, y - 6)
            right -= 12

    def direction_key(self, flat: bool) -> None:
        """A wheel of in-plane directions, or the colours of the axes."""
        if not flat:
            self.legend(["along x", "y", "z"], direction_colour(np.eye(3), False))
            return
        y, x = np.mgrid[-1 : 1 : _KEY_SIDE * 1j, -1 : 1 : _KEY_SIDE * 1j]
        radius = np.hypot(x, y)
        edge = np.minimum(1 - radius, radius - 0.4) * _KEY_SIDE / 2
        colour = direction_colour(np.stack([x, y, 0 * x]), flat)
        left, top = self.image.width - MARGIN - _KEY_SIDE, self.image.height - (_FOOT + _KEY_SIDE) // 2
        self.paste((colour * edge.clip(0, 1)[..., None]).astype(np.uint8), left, top)
        self.text(left - 10, top + _KEY_SIDE // 2, "hue: direction in the plane", "rm")

    def triad(self, panel: int, axes: NDArray[np.float64]) -> None:
        """Where x, y and z point in a panel whose `axes` are across, down and toward the eye."""
        middle = np.array([self._lefts[panel] + 44, _HEAD + 34])
        for name, arm, colour in zip("xyz", axes[:2].T, _AXIS_COLOURS, strict=True):
            self._draw.line([*middle, *(middle + 30 * arm)], "black", 6)
            self._draw.line([*middle, *(middle + 30 * arm)], colour, 2)
            x, y = middle + arm * (30 + 9 / max(np.hypot(*arm), 0.1))
            self._draw.text((x, y), name, colour, font(13), "mm", stroke_width=2, stroke_fill="black")

    def png(self) -> bytes:
        image, file = self.image.copy(), io.BytesIO()
        if self._palette is not None:
            image.putpalette(self._palette.tobytes())
        image.save(file, "PNG", compress_level=1)
        return file.getvalue()
