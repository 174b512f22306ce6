"""Testing many measures between two groups of animals, with covariates, corrected for their number."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc

Doubles = NDArray[np.float64]
_SHUFFLES, _SHUFFLES_AT_ONCE = 4999, 50
#: With fewer ways to deal the animals into the groups, no shuffle test can reach 5%.
LEAST_DEALS = 41


class Difference(NamedTuple):
    #: The second group less the first, allowing for covariates, in each of the measure's dimensions.
    difference: Doubles
    #: Hedges' g; for two dimensions, the Mahalanobis distance with the same correction.
    effect_size: float
    p_value: float
    p_corrected: float = math.nan


def tangent_degrees(axes: Doubles) -> Doubles:
    """Axes (animal, 3) without sign as offsets from their mean: two dimensions, or one if they are flat."""
    frame = np.linalg.eigh(np.nansum(axes[:, :, None] * axes[:, None], 0))[1]
    *across, along = (axes @ frame).T
    offsets, size = np.array(across).T * np.where(along < 0, -1, 1)[:, None], np.hypot(*across)
    offsets *= (np.degrees(np.arctan2(size, np.abs(along))) / np.maximum(size, 1e-12))[:, None]
    return offsets if np.nanmax(np.abs(offsets[:, 0])) > 1e-4 else offsets[:, 1:]


def can_shuffle(second: NDArray[np.bool_]) -> bool:
    return math.comb(len(second), int(second.sum())) >= LEAST_DEALS


class _Model:
    """A linear model of some animals: a constant, the covariates, and membership of the second group."""

    def __init__(self, second: NDArray[np.bool_], covariates: Doubles) -> None:
        centred = covariates - covariates.mean(0)
        nuisance = np.c_[
            np.ones(len(second)), centred / np.maximum(np.abs(centred).max(0, initial=0), 1e-300)
        ]
        basis, sizes, _ = np.linalg.svd(nuisance, full_matrices=False)
        self.nuisance = basis[:, sizes > 1e-9 * sizes[0]]
        group = self.residuals(second.astype(float))
        self.length = float(np.linalg.norm(group))
        self.group, self.freedom = group / (self.length or 1), len(second) - self.nuisance.shape[1] - 1

    def residuals(self, values: Doubles) -> Doubles:
        return values - np.tensordot(self.nuisance, np.tensordot(self.nuisance.T, values, 1), 1)

    def explained(self, residuals: Doubles, orders: NDArray[np.intp]) -> Doubles:
        """(order, measure): the share of the variance of (animal, measure, dimension) due to the group.

        The animals' residuals are dealt anew in each order (Freedman and Lane 1983).
        """
        along = np.tensordot(self.group[orders], residuals, 1)
        taken = np.tensordot(self.nuisance[orders].transpose(0, 2, 1), residuals, 1)
        total = np.einsum("amd,ame->mde", residuals, residuals) - np.einsum("ocmd,ocme->omde", taken, taken)
        if residuals.shape[2] == 1:
            return (along[..., 0] ** 2 / np.maximum(total[..., 0, 0], 1e-300)).clip(0, 1)
        a, b, d, x, y = total[..., 0, 0], total[..., 0, 1], total[..., 1, 1], along[..., 0], along[..., 1]
        return ((d * x * x - 2 * b * x * y + a * y * y) / np.maximum(a * d - b * b, 1e-300)).clip(0, 1)

    def p_values(self, explained: Doubles, dimensions: int) -> Doubles:
        """Of Student's t, or in two dimensions of Hotelling's T²."""
        return betainc((self.freedom - dimensions + 1) / 2, dimensions / 2, 1 - explained)


def is_confounded(second: NDArray[np.bool_], covariates: Doubles) -> bool:
    model = _Model(second, covariates)
    return model.length < 1e-6 or model.freedom < 1


def differences(
    measures: Sequence[Doubles], second: NDArray[np.bool_], covariates: Doubles
) -> list[Difference | None]:
    """Each measure is (animal, dimension), with NaN where an animal lacks it. None if it cannot be tested.

    The corrected p is the larger of Holm's and that of the smallest p among shuffled animals. The first
    assumes normal errors and the second does not.
    """
    alike, found = defaultdict(list), dict[int, Difference]()
    least_shuffled = np.ones(_SHUFFLES)
    for n, values in enumerate(measures):
        alike[np.isfinite(values).all(1).tobytes(), values.shape[1]].append(n)
    for (pattern, dimensions), numbers in alike.items():
        has = np.frombuffer(pattern, bool)
        if min(np.count_nonzero(second[has]), np.count_nonzero(~second[has])) < 2:
            continue
        model, values = _Model(second[has], covariates[has]), np.stack([measures[n][has] for n in numbers], 1)
        residuals = model.residuals(values)
        within = residuals - model.group[:, None, None] * np.tensordot(model.group, residuals, 1)
        varies = (np.abs(within).max(0) > 1e-9 * np.abs(values).max(0)).all(1)
        if model.length < 1e-6 or model.freedom < dimensions or not varies.any():
            continue
        residuals, order = residuals[:, varies], np.arange(len(values))
        (explained,) = model.explained(residuals, order[None])
        change = np.tensordot(model.group, residuals, 1) / model.length
        sizes = np.sqrt(model.freedom * explained / np.maximum(1 - explained, 1e-12)) / model.length
        sizes *= (1 - 3 / (4 * model.freedom - 1)) * (np.sign(change[:, 0]) if dimensions == 1 else 1)
        tested = zip(change, sizes.tolist(), model.p_values(explained, dimensions).tolist(), strict=True)
        found |= {
            n: Difference(*row) for n, row in zip(np.array(numbers)[varies].tolist(), tested, strict=True)
        }
        if has.all() and can_shuffle(second):
            orders = np.random.default_rng(0).permuted(np.tile(order, (_SHUFFLES, 1)), axis=1)
            parts = np.array_split(orders, 1 + _SHUFFLES * len(numbers) // (_SHUFFLES_AT_ONCE * 10**4))
            most = np.concatenate([model.explained(residuals, part).max(1) for part in parts])
            least_shuffled = np.minimum(least_shuffled, model.p_values(most, dimensions))
    least_shuffled.sort()
    holm = 0.0
    for rank, n in enumerate(sorted(found, key=lambda n: found[n].p_value)):
        holm = min(1.0, max(holm, (len(found) - rank) * (p := found[n].p_value)))
        shuffled = (1 + int(np.searchsorted(least_shuffled, p * (1 + 1e-6), "right"))) / (_SHUFFLES + 1)
        found[n] = found[n]._replace(p_corrected=max(holm, shuffled))
    return [found.get(n) for n in range(len(measures))]
