"""What two neighbouring sections say of each other. A matrix takes (x, y, 1) of the first to the second."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fbdist.methods.binning import cell_means, cell_sums
from fbdist.methods.planar import affine, deformable
from fbdist.methods.planar.affine import TURNS, Textures
from fbdist.methods.planar.raster import Doubles, Raster, mapped, shifted
from fbdist.methods.simd import Floats
from fbdist.methods.stitching.shading import robust_spread

#: The side, in samples, of the cells in which the likeness of two sections is kept.
LIKENESS_CELL = 8
_ANY_TURN = tuple(range(-180, 180, 5))
#: A brain is nearly its own mirror image, so a mirrored match must be this much better.
_MIRROR_MARGIN = 1.2
_LEAST_OVERLAP, _SURE = 0.25, 0.5
#: The likeness of a cell where one section has glass or nothing, and the other tissue.
_GAP = -1.0


class Link(NamedTuple):
    matrix: Doubles
    correlation: float
    #: Of the finest level at which it convinces.
    step: int


def match_sections(fixed: Raster, moving: Raster, aspect: float) -> Link | None:
    """The rigid transform, mirrored if need be, or None if no match stands out from chance."""
    levels = affine.pyramid(fixed, moving)
    upside_down = tuple(180 + turn for turn in TURNS)
    found = _best(levels, [(TURNS, False), (TURNS + upside_down, True)], aspect)
    if found and found.correlation >= _SURE and found.step == fixed.step:
        return found
    other = _best(levels, [(_ANY_TURN, False), (_ANY_TURN, True)], aspect)
    if not (found and other):
        return found or other
    return (
        other
        if (-other.step, other.correlation) > (-found.step, _MIRROR_MARGIN * found.correlation)
        else found
    )


def _best(
    levels: Sequence[Textures], searches: list[tuple[tuple[int, ...], bool]], aspect: float
) -> Link | None:
    """Thick sections share only coarse anatomy, so matches are refined only while they still convince."""
    matrices, best = [affine.search(*levels[0], aspect, *how) for how in searches], None
    for pair in levels:
        links = [_judged(pair, affine.improve([pair], matrix, affine.rigid(aspect))) for matrix in matrices]
        if not (convincing := [link for link in links if link.correlation]):
            break
        best = max(
            convincing, key=lambda at: at.correlation / (_MIRROR_MARGIN if is_mirror(at.matrix) else 1)
        )
        matrices = [link.matrix for link in convincing if link.correlation > 0.6 * best.correlation]
    return best


def is_mirror(matrix: Doubles) -> bool:
    return bool(np.linalg.det(matrix) < 0)


def _judged(pair: Textures, matrix: Doubles) -> Link:
    """With a correlation of zero if it could be chance."""
    ours, theirs = pair[0].values[0], pair[1].at(mapped(pair[0].places, matrix))[0]
    shared = np.isfinite(ours + theirs)
    if shared.sum() <= _LEAST_OVERLAP * min(np.isfinite(image.values).sum() for image in pair):
        return Link(matrix, 0.0, pair[0].step)
    found = affine.correlation(pair, matrix)
    return Link(matrix, found * (found >= np.clip(18 / math.sqrt(shared.sum()), 0.2, 0.8)), pair[0].step)


def brightness_step(ours: Floats, theirs: Floats) -> tuple[float, float, float]:
    """Of two images in register: how much more contrast the second has, as a logarithm, and their means."""
    both = np.array([ours, theirs], np.float64)[:, np.isfinite(ours + theirs)]
    keep, step = np.ones(both.shape[1], np.bool_), (0.0, 0.0, 0.0)
    for _ in range(3):
        if keep.sum() < 8 or not (spreads := both[:, keep].std(1)).all():
            break
        means = both[:, keep].mean(1)
        step = math.log(spreads[1] / spreads[0]), float(means[0]), float(means[1])
        # What only one of them shows, such as a tear, is left out.
        apart = np.diff((both - means[:, None]) / spreads[:, None], axis=0)[0]
        keep = np.abs(apart - np.median(apart)) <= 4 * robust_spread(apart - np.median(apart)) + 0.3
    return step


def laid(image: Raster, matrix: Doubles) -> Raster:
    """The image as the matrix's first frame sees it. A second channel is one inside the image's outline."""
    known, frame = np.isfinite(image.values[0]), np.full_like(image.values[0], np.nan)
    frame[ndimage.find_objects(known.view(np.uint8))[0]] = 1
    return image.holding(image.holding(np.array([image.values[0], frame])).at(mapped(image.places, matrix)))


def bend_between(fixed: Raster, moving: Raster) -> tuple[Raster, Floats]:
    """Of two `laid` sections: the shifts that are left, and how alike they then are in each cell."""
    levels = affine.pyramid(fixed.holding(fixed.values[:1]), moving.holding(moving.values[:1]))
    shifts = deformable.deform(levels, deformable.lattice(fixed))[0]
    places = shifted(fixed.places, shifts.at(fixed.places, extend=True))
    ours, theirs = levels[-1][0].values[0], levels[-1][1].at(places)[0]
    both, cell = np.isfinite(ours + theirs), (LIKENESS_CELL, LIKENESS_CELL)
    products = np.where(both, [ours * theirs, ours**2, theirs**2, np.ones_like(ours)], 0)
    cross, first, second, count = cell_sums(products, cell)
    likeness = np.where(2 * count > LIKENESS_CELL**2, cross / np.sqrt(first * second + 1e-9), np.nan)
    # Nor are they alike where one has glass, or no data inside its outline, and the other has tissue.
    (ours, our_frame), (theirs, their_frame) = fixed.values, moving.at(places)
    contrast, our_mean, their_mean = brightness_step(ours, theirs)
    apart = (ours - our_mean) - (theirs - their_mean) * math.exp(-contrast)
    known = np.isfinite(apart)
    limit = max(1.8 * np.percentile(np.abs(apart[known]), 90), ours[known].std() / 2) if known.any() else 0
    differs = (np.abs(apart) > limit) | (np.isfinite(ours) != np.isfinite(theirs))
    likeness[cell_means(differs & np.isfinite(our_frame + their_frame), cell) > 0.15] = _GAP
    return shifts, likeness.astype(np.float32)


def damaged_cells(to_one: Floats, to_other: Floats, between: Floats) -> NDArray[np.bool_]:
    """Where a section is unlike two others that are like each other. Each is a map of likeness."""
    known = np.isfinite(to_one + to_other + between)
    maps = np.where(known, [np.maximum(to_one, to_other), between], 0)
    # The outline leaves gaps between any two sections, so there the neighbours have them too.
    gaps = ndimage.label(maps[0] == _GAP, np.ones((3, 3)))[0]
    sizes, whole = (np.bincount(gaps.ravel(), share.ravel()) for share in (known, known & (between > 0.3)))
    damaged = (gaps > 0) & ((whole >= 4) & (whole > 0.6 * sizes))[gaps]
    for side in (1, 3, 5):
        cover = ndimage.uniform_filter(known.astype(np.float64), side)
        own, others = ndimage.uniform_filter(maps.clip(0), (1, side, side)) / np.maximum(cover, 1e-9)
        shortfall = np.arctanh(others.clip(0, 0.95)) - np.arctanh(own.clip(0, 0.95))
        standard_error = 0.5 / side / np.sqrt(np.maximum(cover, 1e-9))
        damaged |= _in_patches(
            known & (shortfall > 2 * standard_error) & (own < 0.7 * others), max(5, side**2)
        )
    return damaged


def _in_patches(cells: NDArray[np.bool_], least: int) -> NDArray[np.bool_]:
    labels = ndimage.label(cells, np.ones((3, 3)))[0]
    return cells & (np.bincount(labels.ravel())[labels] >= least)
