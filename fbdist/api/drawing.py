"""Figures for a paper."""

import math
import operator
import os
from collections.abc import Mapping, Sequence

from fbdist.api.arguments import explained
from fbdist.api.result import Result
from fbdist.errors import InputError, log_warnings
from fbdist.figures.page import STILLS, kind_of
from fbdist.files.location import Location
from fbdist.job.places import parse_box
from fbdist.job.units import Length, parse_length
from fbdist.scenes.composing import draw_figure
from fbdist.scenes.request import Request
from fbdist.scenes.sources import Sources
from fbdist.storage.folder import ResultFolder

_RANGES = {"size": (64, 12_000), "frames": (2, 720), "count": (1, 200_000)}


@explained
def figure(
    result: "Result | str | os.PathLike[str]",
    path: "str | os.PathLike[str]",
    show: str | Sequence[str] | None = None,
    *,
    view: str = "z",
    at: str | None = None,
    slab: str | None = None,
    box: str | None = None,
    camera: tuple[float, float] | None = None,
    colour_by: str = "direction",
    limits: Mapping[str, tuple[float, float]] | None = None,
    region: str | Sequence[str] = (),
    count: int = 3000,
    size: int | None = None,
    white: bool = False,
    title: str = "",
    frames: int = 60,
) -> None:
    """Draw a result as .png, .pdf or .svg, or as a turning .gif, .webp or .mp4. The arguments are the flags
    of `fbdist figure`. Warnings go to the logger "fbdist".
    """
    target = Location.parse(path)
    size = (1800 if kind_of(target) in STILLS else 720) if size is None else size
    for name, value in (("size", size), ("frames", frames), ("count", count)):
        if not _RANGES[name][0] <= operator.index(value) <= _RANGES[name][1]:
            raise InputError(
                f"{name}: {value:,} is out of range. Give {_RANGES[name][0]} to {_RANGES[name][1]:,}."
            )
    if view not in ("z", "y", "x", "3d"):
        raise InputError(f"view: {view!r} is no view. Give z, y or x to look along that axis, or 3d.")
    if camera is not None and not (len(camera) == 2 and all(map(math.isfinite, camera))):
        raise InputError(f"camera: is {camera!r}. Give two angles in degrees: around to the right, and up.")
    if slab and view == "3d":
        raise InputError("slab: goes with a plane. In 3d, give a box.")
    sources = Sources(result._folder if isinstance(result, Result) else ResultFolder(Location.parse(result)))
    shown = _names(show) if show else _usual(sources, view)
    if region and not set(shown) & set(sources.contents.streamlines):
        raise InputError("region: chooses streamlines, and none are shown. Show them too, or leave it out.")
    for name, (low, high) in (limits or {}).items():
        if name not in (*shown, colour_by) or not low < high:
            raise InputError(
                f"limits: {name} from {low} to {high} will not do. Name what is shown, lower end first."
            )
    corners = parse_box(box, "box") if box else None
    places = view, _length("at", at), _length("slab", slab), corners, camera
    lines = colour_by, [region] if isinstance(region, str) else list(map(str, region)), count
    request = Request(shown, *places, *lines, size, bool(white), str(title), frames, dict(limits or {}))
    log_warnings(draw_figure(sources, request, target))


def _names(given: str | Sequence[str]) -> list[str]:
    return list(
        dict.fromkeys(
            name.strip()
            for each in ([given] if isinstance(given, str) else given)
            for name in each.split(",")
        )
    )


def _usual(sources: Sources, view: str) -> list[str]:
    images: list[str] = [name for name in ("directions", "fod") if name in sources.contents.images]
    if (view == "3d" or not images) and "streamlines" in sources.contents.streamlines:
        return ["streamlines"]
    return images[:1] or ["scan"]


def _length(name: str, text: str | None) -> Length | None:
    try:
        length = None if text is None else parse_length(text)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    if name == "slab" and length and length.value <= 0:
        raise InputError(f"slab: {length} has no thickness. Give more than zero.")
    return length
