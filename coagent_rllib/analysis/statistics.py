"""Summaries of a few seeds, after Agarwal et al. (2021), with intervals that assume no shape of distribution.

A percentile bootstrap would be too narrow: it takes the few seeds that were seen for all that there are.
"""

from typing import Any, NamedTuple

import numpy as np

_TAIL, _DRAWS = 0.025, 4000
# If just over a quarter of all seeds fail, that moves the interquartile mean. Ten seeds miss them all 5.6% of the time.
FEWEST_SEEDS = 10
_TOO_FEW = f"fewer than {FEWEST_SEEDS} seeds too often miss a kind of run that would move the figure"


class Interval(NamedTuple):
    """An estimate and its 95% interval. Where that is NaN, `withheld` says why."""

    estimate: float
    low: float = np.nan
    high: float = np.nan
    withheld: str | None = None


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


def interquartile_interval(scores: np.ndarray) -> Interval:
    """Bounds the interquartile mean of the distribution that `scores` were drawn from.

    n scores cut it into n + 1 gaps, whose probabilities are like those between n uniform draws, whatever its shape. The
    low end puts each gap's probability on the score below it, and the high end on the one above. On scores of two
    values, that is Clopper and Pearson's interval.
    """
    estimate = float(interquartile_mean(scores))
    ordered = np.sort(scores)
    if np.isnan(estimate):
        return Interval(estimate, withheld="a seed finished no episode")
    if len(scores) < FEWEST_SEEDS:
        return Interval(estimate, withheld=_TOO_FEW)
    cuts = np.sort(np.random.default_rng(0).random((_DRAWS, len(scores)))).clip(0.25, 0.75)
    weights = 2 * np.diff(cuts, prepend=0.25, append=0.75)
    gaps = ordered - estimate
    low = np.quantile(weights @ np.append(gaps[0], gaps), _TAIL)
    high = np.quantile(weights @ np.append(gaps, gaps[-1]), 1 - _TAIL)
    return Interval(estimate, estimate + min(0, float(low)), estimate + max(0, float(high)))


def improvement_interval(first: np.ndarray, second: np.ndarray) -> Interval:
    """Bounds the probability of improvement, by the mid-p interval of a proportion of as many trials as seeds.

    The estimate varies no more than that proportion, and as much if one arm's seeds lie around all of the other's.
    """
    from scipy import optimize, special  # slow to import, and `train` needs none of it

    estimate = float(probability_of_improvement(first, second))
    seeds = min(len(first), len(second))
    if np.isnan(estimate):
        return Interval(estimate, withheld="a seed finished no episode")
    if seeds < 2:
        return Interval(estimate, withheld="one seed says nothing of how seeds differ")

    def lowest(share: float) -> float:
        wins = share * seeds
        losses = (1 - share) * seeds

        def excess(p: float) -> float:
            more = special.betainc(wins + 1, losses, p) if losses else 0
            return (special.betainc(wins, losses + 1, p) + more) / 2 - _TAIL

        return optimize.brentq(excess, 0, share) if wins else 0.0

    return Interval(estimate, lowest(estimate), 1 - lowest(1 - estimate))
