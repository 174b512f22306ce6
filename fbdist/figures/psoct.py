"""The figures of PS-OCT."""

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.saving import new_figure, save_figure
from fbdist.files.location import Location
from fbdist.methods.psoct.histograms import BIN_DEGREES, peak_and_width

EDGES = np.arange(-90, 91, BIN_DEGREES)


def draw_angle_histograms(target: Location, histograms: dict[str, NDArray[np.int64]]) -> None:
    figure = new_figure(4.5 * len(histograms), 3.2)
    panels = figure.subplots(1, len(histograms), squeeze=False)[0]
    for panel, (angle, histogram) in zip(panels, histograms.items(), strict=True):
        peak, width = peak_and_width(histogram)
        panel.stairs(100 * histogram[:, 0] / max(1, histogram[:, 0].sum()), EDGES, fill=True)
        panel.set(xlabel=f"{angle.replace('_', '-')} angle (°)", ylabel="fibre voxels (%)", xlim=(-90, 90))
        panel.set(xticks=EDGES[::6], title=f"peak {peak:.1f}°, FWHM {width:.1f}°")
    save_figure(figure, target)
