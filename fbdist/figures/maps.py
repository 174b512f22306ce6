"""Slices of the scan and of each map."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.figures import colours
from fbdist.figures.colours import Pixels
from fbdist.figures.pyramid import Pyramid
from fbdist.figures.sheet import Canvas, Figure
from fbdist.figures.slices import SliceView, cuts_of

#: The title and unit of the maps that need more than their name.
_MEANINGS = {
    "directions": ("Fibre direction", ""),
    "fa": ("Fractional anisotropy (FA)", ""),
    "linearity": ("Linearity: one for a fibre", ""),
    "planarity": ("Planarity: one for a sheet or an edge", ""),
    "normal": ("Normal of the sheet", ""),
    "eigenvalue1": ("Largest eigenvalue of the tensor", ""),
    "eigenvalue2": ("Middle eigenvalue of the tensor", ""),
    "eigenvalue3": ("Smallest eigenvalue of the tensor", ""),
    "eigenvectors": ("First of the tensor's eigenvectors", ""),
    "mask": ("Mask: voxels that have a direction", ""),
    "ignored": ("Left out of the tensor: cells, vessels and edges, dark or bright", ""),
    "vesselness": ("Vesselness: how much a voxel looks like the core of a line", ""),
    "density": ("Fibre density: the fraction of a cell that is fibre", ""),
    "in_plane": ("In-plane angle, from +x toward +y", "°"),
    "through_plane": ("Through-plane angle: the elevation out of the section", "°"),
    "fibres": ("First of each pixel's fibres", ""),
    "fibre_count": ("Number of fibres in each pixel", ""),
    "uncertainty": ("Uncertainty of the axis", "°"),
    "in_plane_fwhm": ("FWHM of the in-plane angle", "°"),
    "through_plane_fwhm": ("FWHM of the through-plane angle", "°"),
    "peak_angle": ("Peak angle, anticlockwise from image right", "°"),
    "second_peak_angle": ("Second peak's angle, anticlockwise from image right", "°"),
    "peak_interval": ("95% interval of the peak angle", "°"),
    "cluster_size": ("Size of cell clusters", " µm²"),
    "cells": ("Tissue and cells, on black glass", ""),
    "scale": ("Winning scale, by its place in the job's list", ""),
    "comparison_angle": ("Angle between the main peaks of the scan and the MRI", "°"),
    "comparison_acc": ("Angular correlation of the FODs of the scan and the MRI", ""),
    "comparison_missed": ("Peaks of the scan that the MRI lacks", ""),
    "comparison_extra": ("Peaks of the MRI that the scan lacks", ""),
    "dmri_md": ("dMRI mean diffusivity", " mm²/s"),
    "odi": ("Orientation dispersion index (ODI)", ""),
    "da": ("Dispersion anisotropy (DA)", ""),
}
_FRACTIONS = ("fa", "vesselness", "confidence", "coherence", "linearity", "planarity", "odi", "da")
#: Images that show anatomy, and so are grey.
ANATOMY = ("scan", "dmri_b0")
#: What the values of a map of labels stand for, from one up.
_LABELS = {"mask": ["fibre"], "cells": ["tissue", "cell"], "ignored": ["dark", "bright"]}
_SPELLINGS = {
    "fa": "FA",
    "fod": "FOD",
    "dmri": "dMRI",
    "mri": "MRI",
    "md": "MD",
    "godf": "gODF",
    "odi": "ODI",
}


def spelt(word: str) -> str:
    return _SPELLINGS.get(word, word)


def title_of(name: str) -> str:
    """Words from a file's name."""
    if name in _MEANINGS:
        return _MEANINGS[name][0]
    first, *rest = name.split("_")
    return " ".join([_SPELLINGS.get(first, first.capitalize()), *map(spelt, rest)])


class ColourScale(NamedTuple):
    """From a map's values to colours."""

    colours: Pixels
    low: float
    high: float
    unit: str

    def paint(self, values: NDArray[Any], is_angle: bool) -> Pixels:
        """Black where there is no value."""
        known = np.isfinite(values) & (values != 0)
        values = (values - self.low) % 180 + self.low if is_angle else values
        return self.colours[colours.scaled(values, self.low, self.high)] * known[..., None]


def scale_of(image: Pyramid, samples: Sequence[NDArray[Any]]) -> ColourScale:
    """Maps of one quantity have one scale, whichever image they are of."""
    quantity = re.sub("^dmri_|_in_[a-z]+$", "", image.name)
    unit = _MEANINGS.get(image.name, _MEANINGS.get(quantity, ("", "")))[1]
    if image.encoding.kind == "angle" and quantity.startswith("through_plane"):
        return ColourScale(colours.SIGNED, -90, 90, "°")
    if image.encoding.kind == "angle":
        low = -90.0 if any((sample < 0).any() for sample in samples) else 0.0
        return ColourScale(np.roll(colours.HUES, 128 * bool(low), 0), low, low + 180, "°")
    low, high = (0.0, 1.0) if quantity in _FRACTIONS else colours.display_range(samples)
    return ColourScale(colours.EVEN, min(low, 0.0), high, unit)


@dataclass(frozen=True)
class Backdrop:
    """The scan under some views, in grey."""

    panels: Sequence[Pixels | None]
    limits: tuple[float, float] = (0, 1)

    @classmethod
    def of(cls, scan: Pyramid | None, views: list[SliceView]) -> "Backdrop":
        if scan is None:
            return cls([None] * len(views))
        cuts = cuts_of(scan, views)
        limits = colours.display_range(c.stored for c in cuts)
        return cls([colours.scaled(c.shown, *limits) for c in cuts], limits)

    def figures(self, views: list[SliceView]) -> Iterator[Figure]:
        if panels := [panel for panel in self.panels if panel is not None]:
            sheet = Canvas.of_views("The scan", panels, views, colours.GREY)
            sheet.colour_bar(*self.limits)
            yield Figure("scan", "The scan", sheet.png())


def is_drawable(image: Pyramid) -> bool:
    return image.encoding.channels is None or image.encoding.kind == "axis"


def map_figure(
    image: Pyramid, views: list[SliceView], backdrop: Backdrop, flat: bool, fibre: Pyramid | None = None
) -> Figure:
    """`flat` says that directions lie in the plane of the section, and `fibre` where there are any."""
    title, kind, cuts = title_of(image.name), image.encoding.kind, cuts_of(image, views)

    def coloured(pages: list[Pixels], mask: Pyramid | None = None) -> Canvas:
        for page, known in zip(pages, cuts_of(mask, views) if mask else (), strict=False):
            page[known.shown == 0] = 0
        return Canvas.of_views(title, list(map(colours.over, pages, backdrop.panels)), views)

    if kind == "axis":
        sheet = coloured([colours.direction_colour(c.shown[:3], flat) for c in cuts])
        sheet.direction_key(flat)
    elif image.name == "scale":
        sheet = coloured([colours.label_colour(c.shown + 1) for c in cuts], fibre)
        numbers = np.arange(1 + max(int(c.stored.max()) for c in cuts))
        sheet.legend([str(n) for n in numbers], colours.label_colour(numbers + 1))
    elif kind == "label" and max(c.stored.max() for c in cuts) > 1:
        sheet = coloured([colours.label_colour(c.shown) for c in cuts])
        names = _LABELS.get(image.name, [])
        sheet.legend(names, colours.label_colour(np.arange(1, len(names) + 1)))
    elif kind == "label":
        panels = [(c.shown != 0) * np.uint8(255) for c in cuts]
        sheet = Canvas.of_views(title, panels, views, colours.GREY)
        sheet.legend(_LABELS.get(image.name, ["yes"])[:1], colours.GREY[-1:, 0])
    else:
        scale = scale_of(image, [image.decoded(c.stored) for c in cuts])
        panels = [scale.paint(image.decoded(c.shown), kind == "angle") for c in cuts]
        sheet = Canvas.of_views(title, panels, views)
        sheet.colour_bar(scale.low, scale.high, scale.unit, scale.colours)
    return Figure(image.name, title, sheet.png())
