"""A 95% interval covers the truth at least 90% of the time, whatever the seeds' returns look like, or is withheld."""

import numpy as np
import pytest
from scipy import stats

from coagent_rllib.analysis import statistics
from coagent_rllib.analysis.statistics import improvement_interval, interquartile_interval, interquartile_mean

REPEATS = 300
SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(0, 1.5, n),
    "two peaks": lambda rng, n: 10.0 * (rng.random(n) < 0.5) + rng.normal(size=n),
    "some fail": lambda rng, n: 1.0 * (rng.random(n) < 0.72),
}


def coverage(interval_of, truth):
    rng = np.random.default_rng(1)
    return np.mean([low <= truth <= high for _, low, high, *_ in (interval_of(rng) for _ in range(REPEATS))])


def truth_of(shape):
    return stats.trim_mean(SHAPES[shape](np.random.default_rng(0), 400_000), 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seeds", [statistics.FEWEST_SEEDS, 23])
def test_the_interval_of_a_figure_covers(shape, seeds):
    assert coverage(lambda rng: interquartile_interval(SHAPES[shape](rng, seeds)), truth_of(shape)) >= 0.9


@pytest.mark.parametrize(("shape", "seeds"), [("normal", 3), ("some fail", 5)])
def test_a_percentile_bootstrap_would_not_so_few_seeds_get_none(shape, seeds):
    def bootstrap(rng):
        resampled = interquartile_mean(rng.choice(SHAPES[shape](rng, seeds), (1000, seeds)))
        return None, *np.quantile(resampled, [0.025, 0.975])

    assert coverage(bootstrap, truth_of(shape)) < 0.9 - 2 * (0.09 / REPEATS) ** 0.5
    found = interquartile_interval(np.arange(seeds))
    assert (np.isnan(found.low), "fewer than 10 seeds" in found.withheld) == (True, True)


@pytest.mark.parametrize(("shape", "shift"), [("normal", 0), ("normal", 2), ("skewed", 1), ("some fail", -0.5)])
@pytest.mark.parametrize("seeds", [2, 3, 5, 20])
def test_the_interval_of_the_probability_of_improvement_covers(shape, shift, seeds):
    def pair(rng, n):
        return SHAPES[shape](rng, n) + shift, SHAPES["normal"](rng, n) / 100 if shift < 0 else SHAPES[shape](rng, n)

    truth = np.mean(np.greater(*pair(np.random.default_rng(0), 400_000)))
    assert coverage(lambda rng: improvement_interval(*pair(rng, seeds)), truth) >= 0.9


def test_the_intervals_are_narrow_enough_to_tell_arms_apart():
    sample = np.random.default_rng(0).normal(size=400)
    found, error = interquartile_interval(sample), (1.195 / len(sample)) ** 0.5  # the trimmed mean's, for a normal
    assert found.high - found.low == pytest.approx(2 * 1.96 * error, rel=0.15)
    assert improvement_interval(np.arange(5) + 9, np.arange(5))[:3] == pytest.approx((1, 0.05**0.2, 1))
