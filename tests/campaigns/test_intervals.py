import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from testbed.campaigns.intervals import Tally, ber_interval, mean_interval, pooled_ber
from testbed.errors import InputError

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "interval_coverage.py"))


@pytest.mark.parametrize(
    ("process", "rule", "clustered"),
    [
        (("independent", 1e-4), "20 captures", False),
        (("bursts", 1e-2), "errors = 100", True),
        (("bursts", 5e-4), "20 captures", True),
        (("fading", 30, "packet"), "width = 0.5", True),
        (("fading", 10, "capture"), "width = 0.5", True),
        (("fading", 30, "capture"), "errors = 100", True),
    ],
)
def test_coverage_is_95_percent_where_a_binomial_interval_fails(process, rule, clustered):
    runs = 100
    ours, binomial = STUDY["coverage"](STUDY[process[0]](*process[1:]), STUDY["RULES"][rule], runs)
    assert ours >= stats.binom.ppf(0.005, runs, 0.95) / runs
    assert (binomial < 0.5) == clustered


def test_no_errors_give_the_limit_for_whole_packets_of_random_bits():
    ber, low, high = ber_interval(np.zeros(1000), 2000)
    assert ber == low == 0
    assert high == pytest.approx(0.5 * (1 - 0.025 ** (1 / 1000)), rel=0.005)


def test_many_independent_errors_give_about_the_binomial_interval():
    errors = np.random.default_rng(0).binomial(1000, 0.01, 5000)
    exact = stats.binomtest(errors.sum(), 5000 * 1000).proportion_ci()
    _, low, high = ber_interval(errors, 1000)
    assert high - low == pytest.approx(exact.high - exact.low, rel=0.06)


def test_captures_that_differ_widen_the_interval():
    errors = np.random.default_rng(0).poisson(np.repeat([2, 4, 6, 8, 10], 200))
    apart = pooled_ber([Tally.of(part, 1000) for part in errors.reshape(5, -1)])
    mixed = ber_interval(errors, 1000)
    assert apart.value == mixed.value
    assert apart.high - apart.low > 10 * (mixed.high - mixed.low)


@pytest.mark.parametrize("errors", [[0], [5], [100], [100, 100], [0, 100], [1, 0, 0], [50] * 9])
def test_limits_hold_the_estimate_in_every_corner(errors):
    for ber, low, high in (
        ber_interval(errors, 100),
        pooled_ber([Tally.of([count], 100) for count in errors]),
    ):
        assert 0 <= low <= ber <= high <= 1


def test_no_bits_say_nothing():
    ber, low, high = ber_interval([], 100)
    assert np.isnan(ber)
    assert (low, high) == (0, 1)


def test_a_skewed_mean_is_covered():
    draws = np.random.default_rng(0).lognormal(0, 1, (1000, 10))
    held = [low <= np.exp(0.5) <= high for _, low, high in map(mean_interval, draws)]
    assert np.mean(held) > 0.93
    assert np.isnan(mean_interval([1.0]).high)


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="confidence"):
        ber_interval([1], 10, confidence=95)
    with pytest.raises(InputError, match="10 bits"):
        ber_interval([11], 10)
