"""The picture of a registration."""

import itertools

import numpy as np

from fbdist.figures.saving import new_figure, save_figure
from fbdist.files.location import Location
from fbdist.methods.alignment.volumes import Overlay

_TILES = 8


def draw_overlay(target: Location, overlay: Overlay, noun: str) -> None:
    """Slices through the sample's middle: each image with the other's outline, and both as a chequerboard."""
    reference, scan = overlay.reference, overlay.scan
    outlines = reference.foreground(), scan.foreground()
    sample = np.argwhere(outlines[0] & (reference.values > 0))
    sample = sample if len(sample) else np.argwhere(outlines[0])
    # A scan of part of the sample is to be seen too.
    both = np.argwhere(outlines[0] & (scan.values > 0))
    both = both if len(both) else sample
    middle = both[np.square(both - both.mean(0)).sum(1).argmin()]
    limits = (
        (np.percentile(sample, [0.1, 99.9], 0) + np.array([[-5], [5]])).clip(
            -0.5, np.array(reference.values.shape) - 0.5
        )
        * reference.spacing
        / 1000
    )
    planes = list(
        itertools.combinations(range(reference.values.ndim), 2)
    )  # as the report's other pictures lie
    figure = new_figure(11, 0.6 + 2.8 * len(planes))
    for panels, plane in zip(figure.subplots(len(planes), 3, squeeze=False), planes, strict=True):
        cut = tuple(slice(None) if axis in plane else n for axis, n in enumerate(middle))
        first, second, *shapes = (values[cut].T for values in (reference.values, scan.values, *outlines))
        x, y = (reference.spacing[a] / 1000 * np.arange(reference.values.shape[a]) for a in plane)
        chequer = (np.indices(first.shape) // max(1, int(np.ptp(sample[:, plane[0]])) // _TILES)).sum(0) % 2
        views = (
            (f"{noun[0].upper()}{noun[1:]}, with the scan's outline", first, shapes[1]),
            (f"Scan, with the {noun}'s outline", second, shapes[0]),
            ("Both, as a chequerboard", np.where(chequer, first, second), None),
        )
        for panel, (title, values, outline) in zip(panels, views, strict=True):
            panel.pcolormesh(x, y, values, cmap="gray", vmin=0, vmax=1, rasterized=True)
            if outline is not None and min(outline.shape) > 1 and 0 < outline.sum() < outline.size:
                panel.contour(x, y, outline, [0.5], colors="tab:orange", linewidths=0.9)
            panel.set(aspect="equal", xlabel=f"{'xyz'[plane[0]]} (mm)", ylabel=f"{'xyz'[plane[1]]} (mm)")
            panel.set(xlim=limits[:, plane[0]], ylim=limits[::-1, plane[1]])
            panel.set_title(title if plane == planes[0] else "", fontsize=10)
    dice, information = overlay.agreement
    figure.suptitle(f"Registration: Dice {dice:.3f}, normalised mutual information {information:.2f}")
    save_figure(figure, target)
