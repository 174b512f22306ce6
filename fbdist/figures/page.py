"""A rendered picture with its title, scale bar, axes and keys, as a file. In PDF and SVG these stay sharp."""

import io
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from fbdist.errors import InputError
from fbdist.figures.colours import Pixels, direction_colour
from fbdist.figures.render import Camera
from fbdist.figures.saving import new_figure, save_figure
from fbdist.figures.sheet import round_below
from fbdist.files.location import Location
from fbdist.words import format_length, format_number

STILLS, MOVIES = ("png", "pdf", "svg"), ("gif", "webp", "mp4")
#: The picture's longer side, and the strips above and below it, in inches.
_SIDE, _HEAD, _FOOT, _LEAST_WIDTH = 6.0, 0.35, 0.75, 4.5
_MOST_NAMES, _FRAMES_PER_SECOND = 9, 15


class Ramp(NamedTuple):
    label: str
    colours: Pixels
    low: float
    high: float


@dataclass
class Keys:
    """What the colours of a picture mean."""

    has_directions: bool = False
    #: Whether directions are hues within a section, and not red, green and blue for x, y and z.
    flat: bool = False
    ramps: list[Ramp] = field(default_factory=list)
    names: dict[str, Pixels] = field(default_factory=dict)


def page(picture: Pixels, camera: Camera, keys: Keys, title: str, white: bool) -> Any:
    dpi, ink = max(camera.shape) / _SIDE, "black" if white else "white"
    height, width = np.divide(camera.shape, dpi)
    whole, head = (
        max(width, _LEAST_WIDTH + 1.4 * (len(keys.ramps) + bool(keys.names) - 1)),
        _HEAD * bool(title),
    )
    tall = height + head + _FOOT
    figure = new_figure(whole, tall, dpi)
    figure.set(layout_engine="none", facecolor="white" if white else "black")

    def panel(left: float, bottom: float, wide: float, high: float) -> Any:
        axes = figure.add_axes((left / whole, bottom / tall, wide / whole, high / tall))
        axes.set_axis_off()
        return axes

    words = {"color": ink, "fontsize": 8, "parse_math": False}
    panel(round((whole - width) / 2 * dpi) / dpi, _FOOT, width, height).imshow(
        picture, interpolation="none", aspect="auto"
    )
    figure.text(0.5, 1 - head / 2 / tall, title, ha="center", va="center", **words | {"fontsize": 11})
    foot = panel(0, 0, whole, _FOOT)
    foot.set(xlim=(0, whole), ylim=(0, _FOOT))
    bar_um = round_below(camera.pixel_um * dpi)
    bar = bar_um / camera.pixel_um / dpi
    foot.plot([0.12, 0.12 + bar], [0.45, 0.45], color=ink, linewidth=2.5, solid_capstyle="butt")
    foot.text(0.12 + bar / 2, 0.36, format_length(bar_um), ha="center", va="top", **words)
    for name, (right, down, _) in zip("xyz", camera.axes.T, strict=True):
        if np.hypot(right, down) > 0.2:
            foot.plot(
                [whole - 0.45, whole - 0.45 + 0.22 * right], [0.4, 0.4 - 0.22 * down], color=ink, linewidth=1
            )
            foot.text(whole - 0.45 + 0.3 * right, 0.4 - 0.3 * down, name, ha="center", va="center", **words)
    if keys.has_directions:
        panel(whole - 1.4, 0.12, 0.52, 0.52).imshow(_ball(camera, keys.flat))
    for n, ramp in enumerate(keys.ramps):
        left = 1.4 + 1.4 * n
        panel(left, 0.32, 1.1, 0.12).imshow(ramp.colours[None], aspect="auto")
        foot.text(left + 0.55, 0.48, f"{ramp.label:.26}", ha="center", va="bottom", **words)
        for at, value, side in ((left, ramp.low, "left"), (left + 1.1, ramp.high, "right")):
            foot.text(at, 0.28, format_number(value, 3), ha=side, va="top", **words)
    for n, (name, colour) in enumerate(list(keys.names.items())[:_MOST_NAMES]):
        left, bottom = 1.4 + 1.4 * len(keys.ramps) + 0.9 * (n // 4), 0.6 - 0.15 * (n % 4)
        foot.plot([left], [bottom], "s", color=colour / 255, markersize=5)
        foot.text(left + 0.08, bottom, f"{name:.14}", va="center", **words)
    return figure


def _ball(camera: Camera, flat: bool) -> Pixels:
    """The colour of each direction, as the camera sees it."""
    down, right = np.mgrid[-1:1:128j, -1:1:128j]
    towards = np.tensordot(camera.axes.T, [right, down, -np.sqrt((1 - right**2 - down**2).clip(0))], 1)
    return np.dstack([direction_colour(towards, flat), 255 * (right**2 + down**2 < 1)]).astype(np.uint8)


def kind_of(target: Location) -> str:
    kind = target.name.rpartition(".")[2].lower()
    if kind not in (*STILLS, *MOVIES):
        raise InputError(f"{target}: names no format. End it in .png, .pdf or .svg, or .gif, .webp or .mp4.")
    if kind == "mp4" and not shutil.which("ffmpeg"):
        raise InputError(f"{target}: needs the program ffmpeg. Install it, or end the name in .webp or .gif.")
    return kind


def save_movie(pages: Iterable[Any], target: Location) -> None:
    kind = kind_of(target)
    with tempfile.TemporaryDirectory(prefix="fbdist-") as name:
        folder = Path(name)
        for n, figure in enumerate(pages):
            save_figure(figure, Location.parse(folder / f"{n:05}.png"))
        if kind == "mp4":
            given = ["-framerate", str(_FRAMES_PER_SECOND), "-i", "%05d.png", "-pix_fmt", "yuv420p"]
            even = ["-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2"]
            subprocess.run(
                ["ffmpeg", "-nostdin", "-v", "error", *given, *even, "movie.mp4"], cwd=folder, check=True
            )
            target.write_bytes((folder / "movie.mp4").read_bytes())
            return
        first, *others = (Image.open(path).convert("RGB") for path in sorted(folder.iterdir()))
        timing = {"duration": 1000 // _FRAMES_PER_SECOND, "loop": 0}
        first.save(movie := io.BytesIO(), kind, save_all=True, append_images=others, **timing)
        target.write_bytes(movie.getvalue())
