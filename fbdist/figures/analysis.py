"""The figures of the analysis. The tables beside them hold every region, however many."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.saving import new_panels, save_figure
from fbdist.files.location import Location
from fbdist.methods.spherical_histogram import Bins

Curve = tuple[NDArray[np.float64], NDArray[np.float64]]
_MOST_REGIONS = 10


def draw_histograms(target: Location, bins: Bins, densities: Mapping[str, NDArray[np.float64]]) -> None:
    figure, panels = new_panels(min(len(densities), _MOST_REGIONS), 2, 5.6, 2.9)
    start, quarter, pole = ("xyz"[axis] for axis in bins.axes)
    for panel, (name, density) in zip(panels, densities.items(), strict=False):
        image = panel.imshow(density, origin="lower", extent=(-180, 180, -90, 90), cmap="magma_r", vmin=0)
        panel.set_title(name, parse_math=False)
        panel.set(xticks=range(-180, 181, 90), xlabel=f"azimuth from {start} toward {quarter} (°)")
        panel.set(yticks=range(-90, 91, 45), ylabel=f"elevation toward {pole} (°)")
        figure.colorbar(image, ax=panel, label="probability per sr", shrink=0.8)
    save_figure(figure, target)


def draw_densities(target: Location, quantities: Mapping[str, Mapping[str, Curve]]) -> None:
    """A panel for each quantity, with a curve for each region and a dotted line at its median."""
    figure, panels = new_panels(len(quantities), 3, 4.2, 3.0)
    for panel, (quantity, curves) in zip(panels, quantities.items(), strict=True):
        lines = [panel.plot(*curve)[0] for curve in itertools.islice(curves.values(), _MOST_REGIONS)]
        for line in lines:
            places, density = line.get_data()
            below = np.cumsum(density) * np.diff(places[:2]).sum()
            middle = np.flatnonzero(below >= 0.5)[:1]
            panel.vlines(places[middle], 0, density[middle], line.get_color(), "dotted")
        panel.set_xlabel(quantity, parse_math=False)
        panel.set(ylabel="probability density", ylim=(0, None))
        panel.ticklabel_format(useOffset=False)
        panel.locator_params("x", nbins=5)
        panel.spines[["top", "right"]].set_visible(False)
        if panel is panels[0]:
            for text in panel.legend(lines, list(curves)[: len(lines)], frameon=False).get_texts():
                text.set_parse_math(False)
    save_figure(figure, target)


def draw_profiles(target: Location, profiles: Mapping[tuple[str, str], tuple[Any, Any, Any]]) -> None:
    """By bundle and map: the distance along the bundle, the mean and the standard deviation."""
    figure, panels = new_panels(min(len(profiles), 3 * _MOST_REGIONS), 3, 4.2, 3.0)
    for panel, ((bundle, quantity), (along, mean, spread)) in zip(panels, profiles.items(), strict=False):
        panel.fill_between(along, mean - spread, mean + spread, alpha=0.25, linewidth=0)
        panel.plot(along, mean)
        panel.set_title(bundle, parse_math=False)
        panel.set_ylabel(f"{quantity}, mean ± SD", parse_math=False)
        panel.set(xlabel="distance along the bundle (µm)")
        panel.spines[["top", "right"]].set_visible(False)
    save_figure(figure, target)


def draw_laminae(target: Location, slices: Mapping[str, tuple[Any, str, list[float], list[float]]]) -> None:
    """By region: a slice of populations, the names of its axes, its pixels' sides and its corner."""
    figure, panels = new_panels(min(len(slices), _MOST_REGIONS), 3, 4.2, 4.0)
    for panel, (name, (picture, axes, pixel_um, (top, left))) in zip(panels, slices.items(), strict=False):
        height, width = np.multiply(np.shape(picture), pixel_um)
        shown = np.ma.masked_less(picture, 0)
        panel.imshow(
            shown,
            cmap="tab10",
            vmin=-0.5,
            vmax=9.5,
            extent=(left, left + width, top + height, top),
            interpolation="none",
        )
        keys = [panel.plot([], "s", color=f"C{n}")[0] for n in range(shown.max() + 1)]
        panel.legend(keys, [f"population {n + 1}" for n in range(len(keys))], loc="lower right")
        panel.set_title(f"{name}: one box", parse_math=False)
        panel.set(xlabel=f"{axes[1]} (µm)", ylabel=f"{axes[0]} (µm)")
    save_figure(figure, target)
