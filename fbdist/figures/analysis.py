"""The figures of the analysis. The tables beside them hold every region, however many."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.saving import new_figure, save_figure
from fbdist.files.location import Location
from fbdist.methods.spherical_histogram import Bins

Curve = tuple[NDArray[np.float64], NDArray[np.float64]]
_MOST_REGIONS = 10


def _panels(count: int, columns: int, width: float, height: float) -> tuple[Any, list[Any]]:

    columns = min(count, columns)
    rows = -(-count // columns)
    figure = new_figure(width * columns, height * rows)
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def draw_histograms(target: Location, bins: Bins, densities: Mapping[str, NDArray[np.float64]]) -> None:
    figure, panels = _panels(min(len(densities), _MOST_REGIONS), 2, 5.6, 2.9)
    start, quarter, pole = ("xyz"[axis] for axis in bins.axes)
    for panel, (name, density) in zip(panels, densities.items(), strict=False):
        image = panel.imshow(density, origin="lower", extent=(-180, 180, -90, 90), cmap="magma_r", vmin=0)
        panel.set_title(name, parse_math=False)
        panel.set(xticks=range(-180, 181, 90), xlabel=f"azimuth from {start} toward {quarter} (°)")
        panel.set(yticks=range(-90, 91, 45), ylabel=f"elevation toward {pole} (°)")
        figure.colorbar(image, ax=panel, label="probability per sr", shrink=0.8)
    save_figure(figure, target)


def draw_densities(target: Location, quantities: Mapping[str, Mapping[str, Curve]]) -> None:
    """A panel for each quantity, with a curve for each region."""
    figure, panels = _panels(len(quantities), 3, 4.2, 3.0)
    for panel, (quantity, curves) in zip(panels, quantities.items(), strict=True):
        lines = [panel.plot(*curve)[0] for curve in itertools.islice(curves.values(), _MOST_REGIONS)]
        panel.set_xlabel(quantity, parse_math=False)
        panel.set(ylabel="probability density", ylim=(0, None))
        panel.ticklabel_format(useOffset=False)
        panel.locator_params("x", nbins=5)
        panel.spines[["top", "right"]].set_visible(False)
        if panel is panels[0]:
            for text in panel.legend(lines, list(curves)[: len(lines)], frameon=False).get_texts():
                text.set_parse_math(False)
    save_figure(figure, target)
