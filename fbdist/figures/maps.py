"""Slices of the scan and of each map."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fbdist.figures import colours
from fbdist.figures.colours import Pixels
from fbdist.figures.pyramid import Pyramid
from fbdist.figures.sheet import Canvas, Figure
from fbdist.figures.slices import Cut, SliceView, cuts_of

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
    "cells": ("Glass (black), tissue and cells", ""),
    "comparison_angle": ("Angle between the main peaks of the scan and the MRI", "°"),
    "comparison_acc": ("Angular correlation of the FODs of the scan and the MRI", ""),
    "comparison_missed": ("Peaks of the scan that the MRI lacks", ""),
    "comparison_extra": ("Peaks of the MRI that the scan lacks", ""),
    "dmri_md": ("dMRI mean diffusivity", " mm²/s"),
    "odi": ("Orientation dispersion index (ODI)", ""),
    "da": ("Dispersion anisotropy (DA)", ""),
}
_FRACTIONS = ("fa", "vesselness", "confidence", "coherence", "linearity", "planarity")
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
        return cls([c.on_page(colours.scaled(c.stored, *limits)) for c in cuts], limits)

    def figures(self, views: list[SliceView]) -> Iterator[Figure]:
        if panels := [panel for panel in self.panels if panel is not None]:
            sheet = Canvas.of_views("The scan", panels, views, colours.GREY)
            sheet.colour_bar(*self.limits)
            yield Figure("scan", "The scan", sheet.png())


def is_drawable(image: Pyramid) -> bool:
    return image.encoding.channels is None or image.encoding.kind == "axis"


def map_figure(image: Pyramid, views: list[SliceView], backdrop: Backdrop, flat: bool) -> Figure:
    """`flat` says that directions lie in the plane of the section."""
    title, kind, cuts = title_of(image.name), image.encoding.kind, cuts_of(image, views)

    def coloured(images: list[Pixels]) -> Canvas:
        parts = zip(cuts, images, backdrop.panels, strict=True)
        return Canvas.of_views(title, [colours.over(c.on_page(i), scan) for c, i, scan in parts], views)

    if kind == "axis":
        sheet = coloured([colours.direction_colour(c.stored[:3], flat) for c in cuts])
        sheet.direction_key(flat)
    elif kind == "angle" and image.name.startswith("through_plane"):
        elevations = [(image.decoded(c.stored) + 90) % 180 - 90 for c in cuts]
        sheet = coloured(
            [colours.SIGNED[colours.scaled(e, -90, 90)] * (e != 0)[..., None] for e in elevations]
        )
        sheet.colour_bar(-90, 90, "°", colours.SIGNED)
    elif kind == "angle":
        sheet = coloured([colours.angle_colour(image.decoded(c.stored)) for c in cuts])
        sheet.colour_bar(0, 180, "°", colours.HUES)
    elif kind == "label" and max(c.stored.max() for c in cuts) > 1:
        sheet = coloured([colours.label_colour(c.stored) for c in cuts])
    elif kind == "label":
        panels = [c.on_page((c.stored != 0) * np.uint8(255)) for c in cuts]
        sheet = Canvas.of_views(title, panels, views, colours.GREY)
    else:
        sheet = _scalar_sheet(image, cuts, views)
    return Figure(image.name, title, sheet.png())


def _scalar_sheet(image: Pyramid, cuts: list[Cut], views: list[SliceView]) -> Canvas:
    values = [image.decoded(c.stored) for c in cuts]
    low, high = (
        (0.0, 1.0)
        if image.name.removeprefix("dmri_").removesuffix("_in_mri") in _FRACTIONS
        else colours.display_range(values)
    )
    low = min(low, 0.0)
    panels = [c.on_page(colours.scaled(v, low, high) * (v != 0)) for c, v in zip(cuts, values, strict=True)]
    sheet = Canvas.of_views(title_of(image.name), panels, views, colours.HEAT)
    sheet.colour_bar(low, high, _MEANINGS.get(image.name, ("", ""))[1])
    return sheet
