"""The shading that all tiles share: tile = background + flat field × (specimen − its level on bare glass).

Where two tiles overlap they show the same specimen at two places of the field, so their ratio is that of the
flat field. That says little about the field's middle, where the tiles' typical brightness helps.
Places run from −1 to 1 across a tile.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy import ndimage

Doubles = NDArray[np.float64]
#: The degrees (y, x) of the Legendre polynomials whose sum is the logarithm of a flat field.
_TERMS = np.array([(j, total - j) for total in range(1, 7) for j in range(total + 1)])
#: How large each term is expected to be.
_USUAL_SIZE = 0.3 * 0.2 ** np.maximum(_TERMS.sum(1) - 2, 0)
#: Tiles of bare glass differ by less than the first share, and a specimen from them by more than the second.
_BLANK, _SPECIMEN, _LEAST_BLANKS = 0.015, 0.3, 4


class Overlaps(NamedTuple):
    """Cells of overlaps, each seen by two tiles. NaN marks a cell without data."""

    #: (overlap, 2): the tiles.
    pairs: NDArray[np.int64]
    #: (overlap, 2, cell): mean brightness, and the cell's place in either tile.
    values: Doubles
    y: Doubles
    x: Doubles

    def only(self, which: Any) -> "Overlaps":
        return Overlaps(self.pairs[which], self.values[which], self.y[which], self.x[which])

    def log_ratios(self) -> Doubles:
        with np.errstate(all="ignore"):
            ratios = np.log(self.values[:, 0] / self.values[:, 1])
        return np.where(np.isfinite(ratios), ratios, np.nan)


def robust_spread(values: NDArray[Any]) -> float:
    """The standard deviation about zero, which outliers and NaN do not sway."""
    known = np.abs(values[np.isfinite(values)])
    return 1.4826 * float(np.median(known)) if known.size else 0.0


def lattice_places(shape: tuple[int, ...]) -> tuple[Doubles, Doubles]:
    y, x = ((np.arange(n) + 0.5) * 2 / n - 1 for n in shape)
    return y[:, None], x[None, :]


def _basis(y: Doubles, x: Doubles) -> Doubles:
    y, x = np.broadcast_arrays(y, x)
    return legvander(y, 6)[..., _TERMS[:, 0]] * legvander(x, 6)[..., _TERMS[:, 1]]


def flat_of(terms: Doubles, y: Doubles, x: Doubles) -> Doubles:
    return np.exp(np.einsum("...t,t->...", _basis(y, x), terms))


def is_shaded(overlaps: Overlaps) -> bool:
    """Whether the place in the field explains how overlaps differ, better than gains and offsets do."""
    ratios = overlaps.log_ratios()
    if not (enough := np.isfinite(ratios).sum(1) >= 6).any():
        return False
    ratios, known = ratios[enough], np.isfinite(ratios[enough])
    within = ratios - np.nanmean(ratios, 1, keepdims=True)
    terms = fit_flat_field(overlaps.only(enough), np.empty((0, 1, 1)), 5)
    flat = np.log(flat_of(terms, overlaps.y[enough], overlaps.x[enough]))
    left = ratios - (flat[:, 0] - flat[:, 1])
    left -= np.nanmean(left, 1, keepdims=True)
    # Among many overlaps it is enough that most are explained in part.
    helped = np.nanmedian(np.abs(left), 1) < 0.95 * np.nanmedian(np.abs(within), 1)
    if helped.sum() > len(helped) / 2 + np.sqrt(len(helped)) and robust_spread(within - left) > 0.002:
        return True
    # An offset shows as a ratio that follows one over the brightness.
    with np.errstate(divide="ignore"):
        inverse = np.where(known, 1 / overlaps.values[enough, 1], np.nan)
    inverse -= np.nanmean(inverse, 1, keepdims=True)
    slope = np.nansum(inverse * within, 1) / (np.nansum(inverse**2, 1) + 1e-300)
    by_offsets = robust_spread(within - slope[:, None] * inverse)
    found, before = robust_spread(left), robust_spread(within)
    return before > 0.002 and found < 0.7 * before and found < 1.5 * by_offsets


def background_of(thumbnails: Doubles) -> Doubles | None:
    """What bare glass looks like, stray light and all, if some tiles (tile, y, x) show little else."""
    usable = thumbnails[(thumbnails > 0).all((1, 2))]
    if len(usable) <= _LEAST_BLANKS:
        return None
    logs = np.log(usable).reshape(len(usable), -1)
    levels = np.array([np.median(logs - own, 1) for own in logs])
    apart = np.array(
        [np.median(np.abs(logs - own - at[:, None]), 1) for own, at in zip(logs, levels, strict=True)]
    )
    apart += np.abs(levels) / 10
    typical = int(np.sort(apart, 1)[:, _LEAST_BLANKS - 1].argmin())
    blank = apart[typical] < _BLANK
    if blank.sum() < _LEAST_BLANKS:
        return None
    found = np.median(usable[blank] / np.exp(levels[typical, blank])[:, None, None], 0)
    found *= np.exp(np.median(levels[typical, blank]))
    # Fibres that run through a row of tiles make those alike too, but not smooth.
    is_smooth = robust_spread(found / ndimage.gaussian_filter(found, 2, mode="nearest") - 1) < _BLANK / 2
    return found if is_smooth and np.isfinite(above(usable, found)).mean() > 0.05 else None


def above(values: Doubles, background: Doubles) -> Doubles:
    """What a specimen adds to the background or takes from it. NaN where there is none."""
    return np.where(np.abs(values - background) > _SPECIMEN * background, values - background, np.nan)


def fit_flat_field(overlaps: Overlaps, thumbnails: Doubles, count: int = len(_TERMS)) -> Doubles:
    """The terms of the flat field, of which the first `count` are fitted."""
    ratios, seen = overlaps.log_ratios(), _basis(overlaps.y, overlaps.x)[..., :count]
    rows, known, ratios = seen[:, 0] - seen[:, 1], np.isfinite(ratios), np.nan_to_num(ratios)
    typical, certainty = (part[:count] for part in _typical_terms(thumbnails))
    terms, weights = np.zeros(count), known.astype(np.float64)
    trust, spread, gain_spread = known.any(1).astype(np.float64), 0.02, 0.05
    # All overlaps see the same strips of the field, so what the polynomials miss there does not average out.
    repeats = max(1, len(ratios) / 16)
    for _ in range(12):
        # An overlap's mean also holds the gains of its two tiles, so it is weighed apart from the rest.
        share = weights / (weights.sum(1, keepdims=True) + 1e-300)
        mean_rows, means = np.einsum("oc,oct->ot", share, rows), (share * ratios).sum(1)
        design = np.concatenate([(rows - mean_rows[:, None]).reshape(-1, count), mean_rows])
        wanted = np.concatenate([(ratios - means[:, None]).ravel(), means])
        worth = np.concatenate([weights.ravel() / (2 * spread) ** 2 / repeats, trust / gain_spread**2])
        normal = np.einsum("nt,nu->tu", design * worth[:, None], design)
        normal += np.diag(_USUAL_SIZE[:count] ** -2 + certainty)
        terms = np.linalg.solve(normal, np.einsum("nt,n->t", design, worth * wanted) + certainty * typical)
        left = wanted - np.einsum("nt,t->n", design, terms)
        within, between = left[: ratios.size].reshape(ratios.shape), left[ratios.size :]
        spread = max(1e-3, robust_spread(within[known]))
        gain_spread = max(0.002, 0.1 / max(1, known.any(1).sum()), robust_spread(between[known.any(1)]))
        weights = known / (1 + (within / (2.5 * spread)) ** 2)
        trust = known.any(1) / (1 + (between / (2.5 * gain_spread)) ** 2)
    return np.pad(terms, (0, len(_TERMS) - count))


def _typical_terms(thumbnails: Doubles) -> tuple[Doubles, Doubles]:
    """The median of the terms that fit each tile alone, and one over its variance."""
    design = _basis(*lattice_places(thumbnails.shape[1:])).reshape(-1, len(_TERMS))
    design, fits = np.column_stack([design, np.ones(len(design))]), []
    for tile in np.abs(thumbnails.reshape(len(thumbnails), len(design))):
        if (known := tile > 0).mean() > 0.95 and known.sum() > 4 * len(_TERMS):
            normal = np.einsum("nt,nu->tu", design[known], design[known]) + 1e-6 * np.eye(len(_TERMS) + 1)
            fits.append(
                np.linalg.solve(normal, np.einsum("nt,n->t", design[known], np.log(tile[known])))[:-1]
            )
    if len(fits) < 8:
        return np.zeros(len(_TERMS)), np.zeros(len(_TERMS))
    typical = np.median(fits, 0)
    # Neighbouring tiles show like tissue, so they count for less than their number.
    return typical, len(fits) / (9 * (np.std(fits, 0, ddof=1) + 1e-3) ** 2)
