"""The picture of a comparison with diffusion MRI."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.saving import new_figure, save_figure
from fbdist.files.location import Location


def draw_agreement(target: Location, rows: list[dict[str, Any]], flat: bool) -> None:
    """`rows` are those of the table of agreement."""
    figure = new_figure(7, 4.5)
    panel = figure.subplots()
    for n, model in enumerate(dict.fromkeys(row["model"] for row in rows)):
        own = [row for row in rows if row["model"] == model and row["voxels"]]
        above, median, low, high, chance, shuffled = (
            np.array([row[key] for row in own], float)
            for key in (
                "fa_above",
                "median_peak_angle_deg",
                "median_low_deg",
                "median_high_deg",
                "chance_deg",
                "shuffled_deg",
            )
        )
        bars = np.nan_to_num([median - low, high - median])
        panel.errorbar(above + 0.004 * n, median, bars, marker="o", color=f"C{n}", label=model)
        panel.plot(above, chance, "_--", color=f"C{n}", label=None if n else "chance: random directions")
        panel.plot(above, shuffled, "_:", color=f"C{n}", label=None if n else "chance: shuffled voxels")
        for row in own if n == 0 else ():
            place = row["fa_above"], 1
            panel.annotate(f"n = {row['voxels']:,}", place, ha="center", fontsize=8, color="grey")
    panel.set(
        xlabel="FA of the MRI above", ylabel=f"Median angle{' in the plane' * flat} (°)", ylim=(0, None)
    )
    panel.set_title("The scan against the MRI, with 95% intervals")
    panel.margins(x=0.08)
    panel.legend(fontsize=8)
    save_figure(figure, target)


def draw_comparison(
    target: Location, voxels: dict[str, NDArray[Any]], angle_slice: NDArray[Any], aspect: float
) -> None:
    """`voxels` holds each measure at the compared voxels, and `angle_slice` the peak error in one slice."""
    figure = new_figure(11, 7)
    panels = iter(figure.subplots(2, 3).flat)
    panel = next(panels)
    image = panel.imshow(angle_slice, vmin=0, vmax=45, aspect=aspect, interpolation="nearest")
    figure.colorbar(image, ax=panel, label="Peak angle error (°)", shrink=0.8, extend="max")
    panel.set(xlabel="MRI voxels", ylabel="MRI voxels", title="At or nearest to the fullest slice")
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
