"""The picture of a comparison with diffusion MRI."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.saving import new_figure, save_figure
from fbdist.files.location import Location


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
