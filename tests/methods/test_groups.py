import numpy as np
import pytest
from scipy import stats

from fbdist.methods.groups import differences, tangent_degrees

SECOND, NONE = np.arange(12) >= 6, np.zeros((12, 0))


def simulated(seed, structures=20, skewed=False):
    """Two numbers and a direction for each structure, with something that all of an animal's share."""
    random = np.random.default_rng(seed)
    draw = random.exponential if skewed else random.normal
    numbers = draw(size=(2 * structures, 12, 1)) + 0.5 * draw(size=(12, 1))
    axes = random.normal(size=(structures, 1, 3)) + random.normal(0, 0.1, (structures, 12, 3))
    axes *= random.choice([-1, 1], (structures, 12, 1)) / np.linalg.norm(axes, axis=2, keepdims=True)
    return [*numbers, *map(tangent_degrees, axes)]


def test_one_number_is_tested_as_scipy_tests_it():
    values = simulated(0)[0] + SECOND[:, None]
    ((change, size, p, _),) = differences([values], SECOND, NONE)
    theirs = stats.ttest_ind(values[SECOND, 0], values[~SECOND, 0])
    assert p == pytest.approx(theirs.pvalue) and change == pytest.approx(
        np.diff(values.reshape(2, 6).mean(1))
    )
    assert size == pytest.approx(theirs.statistic / np.sqrt(3) * (1 - 3 / 39))


def test_a_direction_is_tested_by_hotellings_formula():
    values = simulated(1)[-1] + 5 * SECOND[:, None]
    gap = values[SECOND].mean(0) - values[~SECOND].mean(0)
    squared = 3 * gap @ np.linalg.solve((np.cov(values[SECOND].T) + np.cov(values[~SECOND].T)) / 2, gap)
    assert differences([values], SECOND, NONE)[0].p_value == pytest.approx(stats.f.sf(squared * 9 / 20, 2, 9))


def test_a_difference_that_a_covariate_explains_is_none():
    age = np.arange(12.0)[:, None]
    values = age + 0.3 * simulated(2)[0]
    assert differences([values], SECOND, NONE)[0].p_corrected < 0.01
    assert differences([values], SECOND, age)[0].p_value > 0.05


def test_at_most_one_cohort_in_twenty_shows_a_difference_that_is_not_there():
    found = (differences(simulated(seed, 4, seed % 2), SECOND, NONE) for seed in range(200))
    alarms = np.mean([min(each.p_corrected for each in cohort) < 0.05 for cohort in found])
    assert alarms <= 0.05
