import numpy as np

from coagent_rllib.analysis.statistics import interquartile_mean, probability_of_improvement
from coagent_rllib.experiment.studies.comparison_report import scores


def test_the_interquartile_mean_drops_both_outer_quarters():
    assert interquartile_mean(np.array([-1000, 1, 2, 6, 50])) == 3


def test_the_probability_of_improvement_counts_pairs_and_halves_ties():
    assert probability_of_improvement(np.array([1, 3]), np.array([0, 1, 2])) == 4.5 / 6


def test_an_arm_gains_nothing_from_overshooting_the_budget():
    line = np.array([0.0, 60, 120])
    found = scores(dict.fromkeys(("env_steps", "return", "length", "seconds"), line), budget=100)
    np.testing.assert_allclose([found["final_return"], found["mean_return"]], [100, 50])
