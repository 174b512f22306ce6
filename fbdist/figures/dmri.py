"""The pictures of a registration and of a comparison."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.saving import new_figure, save_figure
from fbdist.files.location import Location
from fbdist.methods.alignment.volumes import Overlay

_TILES = 8


def draw_overlay(target: Location, overlay: Overlay) -> None:
    """Slices through the sample's middle: each image with the other's outline, and both as a chequerboard."""
    mri, scan = overlay.mri, overlay.scan
    outlines = mri.foreground(), scan.foreground()
    sample = np.argwhere(outlines[0] & (mri.values > 0))
    sample = sample if len(sample) else np.argwhere(outlines[0])
    middle = sample.mean(0).round().astype(int)
    limits = (
        (np.percentile(sample, [0.1, 99.9], 0) + np.array([[-5], [5]])).clip(
            -0.5, np.array(mri.values.shape) - 0.5
        )
        * mri.spacing
        / 1000
    )
    longest_first = np.argsort(limits[0] - limits[1]).tolist()
    planes = list(itertools.combinations(longest_first, 2))
    figure = new_figure(11, 0.6 + 2.8 * len(planes))
    for panels, plane in zip(figure.subplots(len(planes), 3, squeeze=False), planes, strict=True):
        cut = tuple(slice(None) if axis in plane else n for axis, n in enumerate(middle))
        first, second, *shapes = (
            values[cut].T if plane[0] < plane[1] else values[cut]
            for values in (mri.values, scan.values, *outlines)
        )
        x, y = (mri.spacing[a] / 1000 * np.arange(mri.values.shape[a]) for a in plane)
        chequer = (np.indices(first.shape) // max(1, int(np.ptp(sample[:, plane[0]])) // _TILES)).sum(0) % 2
        views = (
            ("MRI, with the scan's outline", first, shapes[1]),
            ("Scan, with the MRI's outline", second, shapes[0]),
            ("Both, as a chequerboard", np.where(chequer, first, second), None),
        )
        for panel, (title, values, outline) in zip(panels, views, strict=True):
            panel.pcolormesh(x, y, values, cmap="gray", vmin=0, vmax=1, rasterized=True)
            if outline is not None and min(outline.shape) > 1 and 0 < outline.sum() < outline.size:
                panel.contour(x, y, outline, [0.5], colors="tab:orange", linewidths=0.9)
            panel.set(aspect="equal", xlabel=f"{'xyz'[plane[0]]} (mm)", ylabel=f"{'xyz'[plane[1]]} (mm)")
            panel.set(xlim=limits[:, plane[0]], ylim=limits[:, plane[1]])
            panel.set_title(title if plane == planes[0] else "", fontsize=10)
    dice, information = overlay.agreement
    figure.suptitle(f"Registration: Dice {dice:.3f}, normalised mutual information {information:.2f}")
    save_figure(figure, target)


def draw_comparison(
    target: Location, voxels: dict[str, NDArray[Any]], angle_slice: NDArray[Any], aspect: float
) -> None:
    """`voxels` holds each measure at the compared voxels, and `angle_slice` the peak error in one slice."""
    figure = new_figure(11, 7)
    panels = iter(figure.subplots(2, 3).flat)
    panel = next(panels)
    image = panel.imshow(angle_slice, origin="lower", vmin=0, vmax=45, aspect=aspect, interpolation="nearest")
    figure.colorbar(image, ax=panel, label="Peak angle error (°)", shrink=0.8, extend="max")
    panel.set(xlabel="MRI voxels", ylabel="MRI voxels", title="The slice with most compared voxels")
    for name, label, span in (
        ("angle", "Peak angle error (°)", (0, 90)),
        ("acc", "Angular correlation", (-0.5, 1)),
    ):
        values = voxels.get(name, np.zeros(0))
        if len(values):
            panel = next(panels)
            panel.hist(values, 45, range=span)
            panel.set(xlabel=label, ylabel="MRI voxels", title=f"Median {np.median(values):.3g}")
    panel, counts = next(panels), np.arange(4)
    for shift, name, label in ((-0.2, "missed", "missed by the MRI"), (0.2, "extra", "extra in the MRI")):
        panel.bar(counts + shift, [(voxels[name] == n).sum() for n in counts], 0.4, label=label)
    panel.set(xlabel="Peaks", ylabel="MRI voxels", xticks=counts)
    panel.legend()
    for name, label in (("fa", "FA"), ("odi", "Dispersion (ODI)")):
        pairs = [voxels.get(f"{side}_{name}", ()) for side in ("scan", "mri")]
        if all(map(len, pairs)):
            panel = next(panels)
            panel.hist2d(*pairs, 50, range=[(0, 1), (0, 1)], cmin=1, norm="log")
            panel.plot([0, 1], [0, 1], color="grey", linewidth=0.7)
            panel.set(xlabel=f"{label} of the scan", ylabel=f"{label} of the MRI", aspect="equal")
    for panel in panels:
        panel.remove()
    figure.suptitle(f"The scan against the diffusion MRI, in {len(voxels['angle']):,} voxels")
    save_figure(figure, target)
