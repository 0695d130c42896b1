"""Summaries of a few seeds, after Agarwal et al. (2021): the interquartile mean, and bootstrap intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_RESAMPLES = 10_000


class Interval(NamedTuple):
    """An estimate and its 95% percentile bootstrap interval, which is NaN from a single seed."""

    estimate: float
    low: float
    high: float


def interquartile_mean(scores: np.ndarray, axis: int = -1) -> Any:
    """Returns the mean without the lowest and the highest quarter, each rounded down to whole seeds."""
    ordered = np.sort(np.moveaxis(np.asarray(scores), axis, -1))
    cut = ordered.shape[-1] // 4
    mean = ordered[..., cut : ordered.shape[-1] - cut].mean(axis=-1)
    return np.where(np.isnan(ordered[..., -1]), np.nan, mean)[()]


def probability_of_improvement(first: np.ndarray, second: np.ndarray, axis: int = -1) -> Any:
    """Estimates the probability that a seed of `first` beats one of `second`. A tie counts a half."""
    first, second = np.moveaxis(first, axis, -1), np.moveaxis(second, axis, -1)
    return (0.5 + 0.5 * np.sign(first[..., :, None] - second[..., None, :])).mean(axis=(-2, -1))


def bootstrapped(statistic: Callable[..., Any], *samples: np.ndarray) -> Interval:
    from scipy import stats  # slow to import, and `train` needs none of it

    estimate = float(statistic(*samples))
    if min(len(sample) for sample in samples) < 2 or np.isnan(estimate):
        return Interval(estimate, np.nan, np.nan)
    found = stats.bootstrap(samples, statistic, n_resamples=_RESAMPLES, batch=500, method="percentile", rng=0)
    return Interval(estimate, float(found.confidence_interval.low), float(found.confidence_interval.high))
