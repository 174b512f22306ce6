"""The animals of each group, side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.saving import new_panels, save_figure
from fbdist.files.location import Location
from fbdist.words import shortened


class GroupPanel(NamedTuple):
    title: str
    label: str
    #: By group: (animal, 1), or along a bundle (animal, point).
    values: dict[str, NDArray[np.float64]]


def draw_groups(target: Location, shown: Sequence[GroupPanel]) -> None:
    figure, panels = new_panels(len(shown), 3, 3.8, 3.0)
    for panel, (title, label, by_group) in zip(panels, shown, strict=True):
        keys, is_profile = [], next(iter(by_group.values())).shape[1] > 1
        for n, values in enumerate(by_group.values()):
            mean = np.ma.masked_invalid(values).mean(0)
            if is_profile:
                panel.plot(values.T, color=f"C{n}", linewidth=0.5, alpha=0.5)
                keys += panel.plot(mean, color=f"C{n}", linewidth=2)
            else:
                panel.plot(n + np.linspace(-0.15, 0.15, len(values)), values, "o", color=f"C{n}", alpha=0.8)
                panel.plot([n - 0.3, n + 0.3], mean[[0, 0]], color="black")
        names = [shortened(name, 20) for name in by_group]
        if is_profile:
            panel.set(xlabel="point along the bundle")
        else:
            panel.set(xlim=(-0.6, len(names) - 0.4), xticks=range(len(names)), xticklabels=names)
        for text in panel.legend(keys, names, frameon=False).get_texts() if keys else panel.get_xticklabels():
            text.set_parse_math(False)
        panel.set_title(title, parse_math=False, fontsize=10)
        panel.set_ylabel(label, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    save_figure(figure, target)
