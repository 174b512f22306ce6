"""The paper's pictures: peak orientations in colour over the section, and polar plots of gODFs."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy
from numpy.typing import NDArray

from fbdist.methods.nissl.godf import BIN_DEGREES, BINS
from fbdist.methods.nissl.tissue import Pair

Sides = tuple[float, float]
_LETTERS = "ABCD"
_MOST_PIXELS = 1400


class TileMaps(NamedTuple):
    #: NaN where a tile is not to be coloured.
    peak: NDArray[Any]
    second_peak: NDArray[Any]
    coherence: NDArray[Any]
    tile_um: Sides


def colours(angle: Any, coherence: Any) -> NDArray[Any]:
    """RGB with hue by angle, red being horizontal, and brightness by coherence."""
    return hsv_to_rgb(np.stack(np.broadcast_arrays(np.mod(angle, 180) / 180, 1.0, coherence), -1))


def examples(tiles: TileMaps) -> list[Pair]:
    """Up to four tiles (row, column), from the most coherent to the least."""
    places = np.argwhere(np.isfinite(tiles.peak) & (tiles.coherence > 0))
    places = places[np.argsort(-tiles.coherence[tuple(places.T)], kind="stable")]
    ranks = np.unique(np.rint(np.array([0, 0.5, 0.8, 0.97]) * (len(places) - 1)).astype(int))
    return [(j, i) for j, i in places[ranks].tolist()] if len(places) else []


def _composite(grey: NDArray[Any], grey_um: Sides, size_um: Sides, tiles: TileMaps) -> NDArray[np.uint8]:
    """The section in grey, with its coloured tiles laid over it."""
    known = grey[np.isfinite(grey)]
    low, high = np.quantile(known, [0.002, 0.998]) if known.size else (0, 1)
    grey = np.nan_to_num((grey - low) / ((high - low) or 1), nan=1).clip(0, 1).astype(np.float32)
    counts = [max(1, round(_MOST_PIXELS * side / max(size_um))) for side in size_um]
    centres = [(np.arange(n) + 0.5) * side / n for n, side in zip(counts, size_um, strict=True)]

    def spread(values: NDArray[Any], sides: Sides) -> NDArray[Any]:
        rows, columns = ((um / side).astype(int) for um, side in zip(centres, sides, strict=True))
        return values.take(rows, 0, mode="clip").take(columns, 1, mode="clip")

    cover = (0.85 * np.isfinite(tiles.peak)[..., None]).astype(np.float32)
    paint = (cover * colours(np.nan_to_num(tiles.peak), tiles.coherence)).astype(np.float32)
    picture = spread(grey, grey_um)[..., None] * spread(1 - cover, tiles.tile_um) + spread(
        paint, tiles.tile_um
    )
    return (255 * picture).astype(np.uint8)


def orientation_figure(
    grey: NDArray[Any], grey_um: Sides, size_um: Sides, tiles: TileMaps, marked: list[Pair], title: str
) -> Figure:
    """`grey` is the section in pixels of `grey_um`. Pairs are (y, x), and the `marked` tiles get letters."""
    height, width = size_um
    inches = min(9.0, max(3.0, 9 * height / width))
    figure = Figure((12, inches + 1), dpi=125)
    axes = figure.add_axes((0.02, 0.5 / (inches + 1), 0.75, inches / (inches + 1)))
    picture = _composite(grey, grey_um, size_um, tiles)
    axes.imshow(picture, extent=(0, width, height, 0), interpolation="nearest")
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, parse_math=False)
    for letter, (j, i) in zip(_LETTERS, marked, strict=False):
        x, y = min(width, (i + 0.5) * tiles.tile_um[1]), min(height, (j + 0.5) * tiles.tile_um[0])
        axes.text(x, y, letter, ha="center", va="center", size=8, bbox={"boxstyle": "circle", "fc": "white"})
    _scale_bar(axes, width)
    _colour_wheel(figure.add_axes((0.815, 0.1, 0.15, 0.8)))
    return figure


def _scale_bar(axes: Any, width_um: float) -> None:
    power = 10 ** math.floor(math.log10(width_um / 4))
    length = max(n * power for n in (1, 2, 5) if n * power <= width_um / 4 * (1 + 1e-9))
    label = f"{length / 1000:g} mm" if length >= 1000 else f"{length:g} µm"
    below = offset_copy(axes.transAxes, axes.figure, y=-14, units="points")
    end = length / width_um
    axes.plot([0, end], [0, 0], "k", lw=4, solid_capstyle="butt", transform=below, clip_on=False)
    axes.text(end, 0, f"  {label}", va="center", transform=below)


def _colour_wheel(axes: Any) -> None:
    y, x = np.mgrid[1:-1:201j, -1:1:201j]
    radius = np.hypot(x, y)
    wheel = np.dstack([colours(np.degrees(np.arctan2(y, x)), radius.clip(0, 1)), radius <= 1])
    axes.imshow(wheel, extent=(-1, 1, -1, 1))
    for angle in range(0, 181, 45):
        turn = math.radians(angle)
        axes.text(1.24 * math.cos(turn), 1.18 * math.sin(turn), f"{angle}°", ha="center", va="center", size=9)
    axes.text(0, -1.15, "Hue: peak angle\nBrightness: coherence, 0 to 1", ha="center", va="top", size=9)
    axes.set_axis_off()


def _draw_godf(axes: Any, godf: NDArray[Any], peaks: list[float]) -> str:
    """Returns the peaks in words."""
    turns = np.radians((np.arange(2 * BINS + 1) - 0.5) * BIN_DEGREES).repeat(2)[1:-1]
    axes.fill(turns, np.tile(godf, 2).repeat(2), color="0.55", lw=0)
    for angle in peaks:
        ends = np.radians([angle, angle, angle + 180])
        axes.plot(ends, godf.max() * np.array([1, 0, 1]), color=colours(angle, 0.9))
    axes.set(xticks=np.radians([0, 90, 180, 270]), yticks=[], ylim=(0, godf.max()))
    return " and ".join(f"{angle:.0f}°" for angle in peaks)


def godf_figure(tiles: TileMaps, godfs: dict[Pair, NDArray[Any]]) -> Figure:
    """A polar histogram for each tile (row, column), lettered as in `orientation_figure`."""
    figure = Figure((3 * max(1, len(godfs)), 3.6), dpi=110)
    figure.subplots_adjust(0.05, 0.08, 0.95, 0.74, wspace=0.45)
    if not godfs:
        figure.text(0.5, 0.5, "No tile of white matter has a peak.", ha="center")
    for n, (place, godf) in enumerate(godfs.items()):
        axes = figure.add_subplot(1, len(godfs), n + 1, projection="polar")
        peaks = [angle for angle in (tiles.peak[place], tiles.second_peak[place]) if np.isfinite(angle)]
        found = _draw_godf(axes, godf, peaks)
        where = f"{_LETTERS[n]}: row {place[0]}, column {place[1]}"
        axes.set_title(f"{where}\n{found}, coherence {tiles.coherence[place]:.2f}", size=10)
    return figure


class PolarPanel(NamedTuple):
    title: str
    godf: NDArray[Any]
    peaks: list[float]


def regions_figure(regions: list[list[PolarPanel]]) -> Figure:
    """A column of polar histograms for each region."""
    figure = Figure((3 * max(1, len(regions)), 7), dpi=110, layout="constrained")
    if not regions:
        figure.text(0.5, 0.5, "No region holds a tile with a peak.", ha="center")
    for column, pools in enumerate(regions):
        for row, pool in enumerate(pools):
            axes = figure.add_subplot(
                len(pools), len(regions), row * len(regions) + column + 1, projection="polar"
            )
            axes.set_title(
                f"{pool.title}\n{_draw_godf(axes, pool.godf, pool.peaks)}", size=10, parse_math=False
            )
    return figure


def sticks_figure(tiles: list[tuple[NDArray[Any], NDArray[Any]]], pixel_um: Sides, rho_um: float) -> Figure:
    """Each tile's image (y, x), under sticks for its stored directions (x and y, y, x), about ρ apart."""
    figure = Figure((3.4 * max(1, len(tiles)), 4), dpi=125)
    figure.subplots_adjust(0.02, 0.1, 0.98, 0.92, wspace=0.05)
    if not tiles:
        figure.text(0.5, 0.5, "No tile of white matter has a peak.", ha="center")
    for n, (image, directions) in enumerate(tiles):
        axes, (height, width) = figure.add_subplot(1, len(tiles), n + 1), np.multiply(image.shape, pixel_um)
        axes.imshow(image, cmap="gray", extent=(0, width, height, 0))
        apart = float(np.clip(rho_um, max(height, width) / 24, max(height, width) / 5))
        y, x = np.mgrid[apart / 2 : height : apart, apart / 2 : width : apart].reshape(2, -1)
        along = directions[:, (y / pixel_um[0]).astype(int), (x / pixel_um[1]).astype(int)].T.astype(float)
        middles, along = np.c_[x, y][along.any(1)], along[along.any(1)]
        along *= 0.4 * apart / np.linalg.norm(along, axis=1, keepdims=True)
        hues = colours(np.degrees(np.arctan2(-along[:, 1], along[:, 0])), 1.0)
        sticks = list(np.stack([middles - along, middles + along], 1))
        axes.add_collection(LineCollection(sticks, colors=hues, linewidths=1.6), autolim=False)
        axes.set(xticks=[], yticks=[], title=_LETTERS[n])
        _scale_bar(axes, width)
    return figure
