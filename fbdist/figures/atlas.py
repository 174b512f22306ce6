"""The atlas's outlines over the scan, and the table of structures as a picture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fbdist.figures.saving import new_figure, save_figure
from fbdist.files.location import Location
from fbdist.formats.structures import Structure
from fbdist.geometry.grid import Grid

#: The sides at a picture's top and left, and then those across it. Each is seen as in an atlas's plates.
_VIEWS = {"Coronal": "sla", "Horizontal": "lps", "Sagittal": "spl"}
_OPPOSITE = dict(zip("lrapsi", "rlpais", strict=True))
_CUTS, _DIVISIONS = (0.2, 0.4, 0.6, 0.8), 24


def _divisions(sizes: dict[int, float], parents: dict[int, int | None], count: int) -> list[int]:
    """About so many structures of like size that part the brain: the largest is split again and again."""
    children: dict[int | None, list[int]] = {}
    for id in (id for id in parents if sizes.get(id)):
        children.setdefault(parents[id], []).append(id)
    chosen = children.get(None, [])
    least = sum(sizes[id] for id in chosen) / (6 * count)
    while sum(sizes[id] > least for id in chosen) < count:
        if not (whole := [id for id in chosen if id in children and sizes[id] > 4 * least]):
            break
        at = chosen.index(max(whole, key=sizes.__getitem__))
        chosen[at : at + 1] = children[chosen[at]]
    return [id for id in chosen if sizes[id] > least]


def draw_outlines(
    target: Location,
    scan: NDArray[Any],
    places: NDArray[Any],
    grid: Grid,
    letters: str,
    structures: Sequence[Structure],
) -> None:
    """`places` holds each voxel's structure, counted from 1. `letters` is the scan's orientation."""
    from matplotlib.collections import LineCollection

    sizes: dict[int, float] = {}
    for structure, voxels in zip(structures, np.bincount(places.ravel())[1:].tolist(), strict=False):
        sizes |= {id: sizes.get(id, 0) + voxels for id in structure.path}
    shown = _divisions(sizes, {s.id: s.path[-2] if s.depth else None for s in structures}, _DIVISIONS)
    groups = [next((n for n, id in enumerate(shown, 2) if id in s.path), 1) for s in structures]
    labels, (low, high) = np.array([0, *groups], np.uint8)[places], np.percentile(scan, [0.5, 99.5])
    figure = new_figure(14, 9.5)
    for panels, (title, sides) in zip(figure.subplots(3, len(_CUTS)), _VIEWS.items(), strict=True):
        axes = [max(letters.find(side), letters.find(_OPPOSITE[side])) for side in sides]
        flips = tuple(n for n, side in enumerate(sides) if side not in letters)
        values, parts = (np.flip(volume.transpose(axes), flips) for volume in (scan, labels))
        height, width = (grid.voxel_um[axis] / 1000 for axis in axes[:2])
        within = np.flatnonzero(parts.any((0, 1))) if parts.any() else np.arange(parts.shape[2])
        for panel, share in zip(panels, _CUTS, strict=True):
            cut, (rows, columns, _) = within[int(share * len(within))], values.shape
            extent = (0, columns * width, rows * height, 0)
            panel.imshow(values[..., cut], cmap="gray", vmin=low, vmax=high, extent=extent)
            edges = _borders(parts[..., cut]) * [width, height]
            panel.add_collection(LineCollection(list(edges), colors="tab:orange", linewidths=0.6))
            panel.set_title(f"{title}: {sides[1].upper()} at the left, {sides[0].upper()} at the top", size=9)
            panel.tick_params(labelsize=7)
    figure.suptitle(f"The atlas's outlines over the scan, taken as {letters}. Scales are in millimetres.")
    save_figure(figure, target)


def _borders(labels: NDArray[Any]) -> NDArray[Any]:
    """The segments (n, 2, 2) between unlike pixels, as x and y."""
    upright = np.argwhere(labels[:, 1:] != labels[:, :-1])[:, None, ::-1] + [[1, 0], [1, 1]]
    level = np.argwhere(labels[1:] != labels[:-1])[:, None, ::-1] + [[0, 1], [1, 1]]
    return np.concatenate([upright, level])


def draw_structures(target: Location, rows: list[dict[str, Any]]) -> None:
    """Bars for the larger divisions of the brain, from the rows of the table of structures."""
    both, found = (
        [row for row in rows if row["hemisphere"] == "both"],
        {(r["id"], r["hemisphere"]): r for r in rows},
    )
    sizes, parents = ({row["id"]: row[key] for row in both} for key in ("volume_mm3", "parent_id"))
    shown = _divisions(sizes, parents, _DIVISIONS)
    measures = {"volume_mm3": "Volume (mm³)", "fibre_density": "Fibre density", "odi": "Dispersion (ODI)"}
    measures |= {"fa_mean": "Mean FA"} if any(row["fa_mean"] for row in both) else {}
    figure, places = new_figure(12, 1.5 + 0.27 * len(shown)), np.arange(len(shown))
    panels = figure.subplots(1, len(measures), sharey=True)
    for panel, (key, label) in zip(panels, measures.items(), strict=True):
        for shift, side in ((-0.2, "left"), (0.2, "right")):
            panel.barh(places + shift, [found[id, side][key] or 0 for id in shown], 0.4, label=side)
        panel.set_xlabel(label)
    names = [f"{found[id, 'both']['name']:.44}" for id in shown]
    panels[0].set_yticks(places, names, size=8, parse_math=False)
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    save_figure(figure, target)
