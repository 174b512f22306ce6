"""The angle between two results' directions, as a map, a histogram and scatters."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.saving import new_figure, save_figure
from fbdist.files.location import Location
from fbdist.geometry.grid import Grid


def draw_difference(
    target: Location,
    plane: NDArray[Any],
    grid: Grid,
    z: int,
    histogram: list[int],
    scatters: NDArray[Any],
    median: float | None,
) -> None:
    """`scatters` count the pairs of angles in the slices' plane, and those out of it."""
    kinds = [("Angle in the plane", 180), ("Angle out of the plane", 90)][
        : 1 + bool(scatters[1].ravel()[1:].any())
    ]
    figure = new_figure(4 * (2 + len(kinds)), 4)
    picture, bars, *panels = figure.subplots(1, 2 + len(kinds))
    extent = (0, grid.extent_um[2] / 1000, grid.extent_um[1] / 1000, 0)
    image = picture.imshow(plane, vmin=0, vmax=45, extent=extent, interpolation="nearest")
    figure.colorbar(image, ax=picture, label="Difference (°)", shrink=0.8, extend="max")
    picture.set(xlabel="x (mm)", ylabel="y (mm)", title=f"Slice {z}")
    bars.stairs(histogram, np.arange(91), fill=True)
    title = "No voxels" if median is None else f"Median {median:g}°"
    bars.set(xlabel="Difference (°)", ylabel="Voxels", xlim=(0, 90), title=title)
    for panel, (title, most), counts in zip(panels, kinds, scatters, strict=False):
        if counts.any():
            panel.imshow(np.ma.masked_equal(counts, 0), origin="lower", extent=(0, most, 0, most), norm="log")
        panel.plot([0, most], [0, most], color="grey", linewidth=0.7)
        panel.set(xlabel="The reference (°)", ylabel="This result (°)", title=title)
    save_figure(figure, target)
