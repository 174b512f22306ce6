import numpy as np
import pytest
from scipy import stats

from fbdist.methods.statistics import Sample, compare
from fbdist.stages.analysis.summaries import _range


@pytest.mark.parametrize(("size", "digits"), [(40, 9), (500, 1), (20_000, 2)])
def test_the_three_tests_agree_with_scipy(size, digits):
    random = np.random.default_rng(size)
    a, b = random.normal(0, 1, size).round(digits), random.normal(0.02, 1.02, size + 7).round(digits)
    ours = compare(Sample.of(np.array_split(a, 3)), Sample.of([b]))
    theirs = (
        stats.ks_2samp(a, b),
        stats.mannwhitneyu(a, b, method="asymptotic"),
        stats.levene(a, b, center="median"),
    )
    for test, truth in zip(ours, theirs, strict=True):
        assert (test.statistic, test.p_value) == pytest.approx((truth.statistic, truth.pvalue), rel=1e-8)
    if size < 1000:
        assert ours[1].effect_size == pytest.approx(np.sign(a[:, None] - b).mean())
    spreads = [np.abs(values - np.median(values)).mean() for values in (a, b)]
    assert ours[2].effect_size == pytest.approx(spreads[0] / spreads[1])


def test_summaries_agree_with_numpy_and_the_density_with_scipy():
    values = np.random.default_rng(0).beta(9, 6, 2001).round(4)
    sample = Sample.of([values, np.array([np.inf, np.nan])])
    truth = values.mean(), values.std(ddof=1), *np.quantile(values, [0.25, 0.5, 0.75])
    assert sample.summary() == pytest.approx(truth)
    places, density = sample.density(0, 1)
    assert density == pytest.approx(stats.gaussian_kde(values)(places), abs=0.03)


def test_a_few_outliers_leave_the_curves_median_where_the_table_has_it():
    random = np.random.default_rng(0)
    sample = Sample.of([1 + random.exponential(0.33, 2000), random.uniform(50, 3000, 40)])
    places, density = sample.density(*_range([sample]))
    median = places[np.searchsorted(np.cumsum(density) * np.diff(places)[0], 0.5)]
    assert median == pytest.approx(sample.quantile(0.5), abs=0.03)


def test_samples_of_a_whole_brain_and_constant_samples_can_be_tested():
    values = np.array([0.1, 0.2, 0.3])
    a, b = (Sample.tallied(values, np.array(counts) * 10**12) for counts in ([1, 2, 1], [1, 1, 3]))
    assert [test.p_value for test in compare(a, b)] == [0, 0, 0]
    assert [test.p_value for test in compare(a, a)] == [1, 1, 1]
    constant = Sample.of([np.ones(5)])
    assert [test.p_value for test in compare(constant, constant)[:2]] == [1, 1]
