"""What, in samples of a scan, is mere ground: the background around tissue, or that between lone fibres."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.geometry.box import Triple
from fbdist.methods.patches import Patches, patches_of
from fbdist.methods.thresholds import tissue_threshold

Shade = Literal["dark", "bright"]
Values = NDArray[np.float64]

#: A background has room for squares of this side, which cells and small vessels have not.
_WIDE = 13
#: The side of the box in which a lone fibre has few neighbours.
_ALONE = 13


class Ground(NamedTuple):
    shade: Shade
    #: Where it ends.
    level: float
    #: Of the samples.
    share: float
    #: Whether single voxels fall on the wrong side of the level, so that they need averaging first.
    is_ragged: bool = False

    @property
    def limits(self) -> tuple[float | None, float | None]:
        """The least and the greatest value of what is not ground."""
        return (self.level, None) if self.shade == "dark" else (None, self.level)

    def holds(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        return values < self.level if self.shade == "dark" else values > self.level


def find_background(planes: Sequence[NDArray[Any]], shade: Shade | None = None) -> Ground | None:
    """From squares (y, x) of one size. A background is wide, even, and well parted from the tissue."""
    raw = np.array(planes, np.float64)
    raw[~np.isfinite(raw)] = np.nan
    if min(raw.shape[1:]) < 4:
        return None
    for side in (1, 3, 5):
        smooth = (
            ndimage.correlate(raw, np.full((1, side, side), side**-2.0), mode="nearest") if side > 1 else raw
        )
        # Zeros are first taken for padding around a scan that has a background of its own.
        for known in (np.isfinite(smooth) & (raw != 0), np.isfinite(smooth))[int(raw.all()) :]:
            for each in (shade,) if shade else ("dark", "bright"):
                if found := _background(raw, np.where(known, smooth, np.nan), each, shade is not None):
                    return found._replace(is_ragged=found.is_ragged or side > 1)
    return None


def _background(raw: Values, smooth: Values, shade: Shade, is_certain: bool) -> Ground | None:
    sign, values = 1 if shade == "dark" else -1, smooth[np.isfinite(smooth)]
    level = tissue_threshold(*np.unique(sign * values, return_counts=True)) if values.size else None
    if level is None:
        return None
    below, above = sign * smooth < level, sign * smooth >= level
    wide, tissue = ndimage.minimum_filter(below, (1, _WIDE, _WIDE)), ndimage.minimum_filter(above, (1, 3, 3))
    # With noise, a few voxels of the background pass any level.
    wide |= ndimage.uniform_filter(below.astype(np.float32), (1, _WIDE, _WIDE)) > 0.98
    if wide.sum() < 0.01 * values.size or not tissue.any():
        return None
    change = np.nan_to_num(np.abs(raw - np.roll(raw, 2, 1)) + np.abs(raw - np.roll(raw, 2, 2)))
    evenness = 1.2 if shade == "dark" else 0.6  # a bright background is the rarer kind, and must be clearer
    if not is_certain and np.median(change[wide]) > evenness * np.median(change[tissue]):
        return None
    # Specks and pinholes: voxels unlike nearly all of their neighbours.
    around = ndimage.uniform_filter(above.astype(np.float32), (1, 5, 5))
    pinholes, specks = (
        (below & (around > 0.7)).sum() / above.sum(),
        (above & (around < 0.15)).sum() / above.sum(),
    )
    return Ground(shade, sign * level, float(np.mean(sign * raw < level)), bool(max(pinholes, specks) > 0.02))


def sparing_texture(
    ground: Ground, boxes: Sequence[NDArray[Any]], obstacles: Sequence[NDArray[np.bool_]]
) -> Ground | None:
    """The same background, to be averaged first if it takes in gaps between axons. None if it takes in more.

    White matter between bright cells, or its dim end under a drift, passes for a background in a histogram.
    """
    smooth = [_smoothed(box) for box in boxes]
    means = [
        ndimage.correlate(box, np.full(np.minimum(box.shape, 3), 1.0), mode="nearest")
        / np.minimum(box.shape, 3).prod()
        for box in smooth
    ]
    clean = [
        np.isfinite(mean) & ~ndimage.maximum_filter(o, 5) for mean, o in zip(means, obstacles, strict=True)
    ]
    textures = [
        ndimage.uniform_filter(np.where(c, np.abs(box - mean), 0), 5)
        / ndimage.uniform_filter(c * 1.0, 5).clip(0.2)
        for box, mean, c in zip(smooth, means, clean, strict=True)
    ]
    least, counts = 0.45 * np.quantile(np.concatenate([t.ravel() for t in textures]), 0.97), np.zeros(4)
    taken = []
    for box, mean, texture, c in zip(boxes, means, textures, clean, strict=True):
        # An outline has texture too, but it is thin.
        inner = ndimage.minimum_filter((texture > least) | ~c, 7) & c
        # The slope up to the tissue is oriented too.
        beside = ndimage.maximum_filter(ndimage.minimum_filter(~ground.holds(mean), 5), 15)
        lost_here = inner & ground.holds(mean) & ~beside
        taken.append(patches_of(box, (1, 1, 1), 1.2, 12 if len(box) > 1 else 24, lost_here))
        counts += (
            ((texture > least) & c).sum(),
            inner.sum(),
            ground.holds(box[inner]).sum(),
            ground.holds(mean[inner]).sum(),
        )
    textured, inner, lost, lost_if_averaged = counts
    if inner < 0.15 * textured or lost <= 0.02 * inner:
        return ground
    if lost_if_averaged <= 0.04 * inner:
        return ground._replace(is_ragged=True)
    clear = Patches.joined(taken).clarity > 0.75
    return None if clear.sum() >= 3 and clear.mean() > 0.25 else ground


def find_lone_fibres(
    boxes: Sequence[NDArray[Any]], voxel: Triple, shade: Shade | None = None, is_certain: bool = False
) -> Ground | None:
    """The ground of a scan whose fibres are few, thin, long and apart. `shade` is the ground's."""
    smooth = [_smoothed(box) for box in boxes]
    raw, values = (np.concatenate([box[np.isfinite(box)] for box in each]) for each in (boxes, smooth))
    if not values.size:
        return None
    low, middle, high = np.quantile(values, [0.0002, 0.5, 0.9998])
    shade = shade or ("dark" if high - middle >= middle - low else "bright")
    sign = 1 if shade == "dark" else -1
    values = sign * (values - middle)
    spread, noise = 1.4826 * np.median(np.abs(values)), 1.4826 * np.median(np.abs(raw - middle))
    clear = values[values > max(4 * spread, 0.05 * sign * ((high if sign > 0 else low) - middle))]
    if not clear.size:
        return None
    # Otsu's level would fall into the noise if the fibres are very few, and above most if some are very
    # bright.
    core = float(np.median(clear))
    level = max(4 * spread, 0.6 * min(core, float(np.median(values[values > 4 * spread]))), 0.3 * core)
    ground = Ground(
        shade, float(middle + sign * level), float(np.mean(values < level)), bool(level < 3.5 * noise)
    )
    if is_certain:
        return ground
    if ground.share < 0.75 or core < 6 * spread:
        return None
    crowding, long, total = [], 0, 0
    for box in smooth:
        fibre = sign * (box - middle) > core
        crowding.append(ndimage.uniform_filter(fibre.astype(np.float32), _ALONE)[fibre])
        pieces, _ = ndimage.label(fibre, np.ones((3, 3, 3)))
        sizes = np.bincount(pieces.ravel())[1:]
        lengths = np.array([max(s.stop - s.start for s in piece) for piece in ndimage.find_objects(pieces)])
        long, total = long + sizes[lengths >= 18].sum(), total + sizes.sum()
    if long <= 0.4 * total or np.median(np.concatenate(crowding)) > (0.4 if len(boxes[0]) == 1 else 0.25):
        return None
    is_sheet = (
        Patches.joined(patches_of(box, voxel, 1, 10) for box in boxes).textured().typical("planarity") > 0.7
    )
    return None if is_sheet and len(boxes[0]) > 1 else ground


def _smoothed(box: NDArray[Any]) -> Values:
    return ndimage.gaussian_filter(box.astype(np.float64), 0.7, mode="nearest", truncate=2)
