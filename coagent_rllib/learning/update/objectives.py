"""The mathematics of the losses, as pure functions. Each gives a value, or its gradient by a model's results.

With credit A, the old policy's logits, and the ratio r = π(output) / π_old(output), an execution's loss is

    −A · ln π(output)                          for the plain policy gradient
    −min(A · r, A · clip(r, 1 − ε, 1 + ε))     for PPO (Schulman et al. 2017)

less `entropy` · H(π), plus `kl` · KL(π_old ‖ π), plus `bounds` · d² / 2 for a Gaussian whose mean lies d outside its
bounds. Logits are [B, units, width], and the other arrays [B, units].
A `weight` is −A, perhaps divided by the number of steps over which the loss is a mean.
"""

import math
from dataclasses import dataclass

import numpy as np

from coagent_rllib.learning.models.distributions import Discrete, Distribution

RARE = np.float32(1e-20)  # stands for a probability of 0 in a ratio


@dataclass(frozen=True)
class Objective:
    clip: float | None = None  # ε, or None for the plain policy gradient
    entropy: float = 0.0
    kl: float = 0.0
    bounds: float = 0.0


@dataclass(frozen=True)
class ValueObjective:
    coefficient: float = 1.0
    clip: float = math.inf  # RLlib's, in the reward's units squared
    recent_scale: bool = False  # whether the critic's scale is that of the last batches, and not of all


def masked(terms: np.ndarray, executed: np.ndarray | None) -> np.ndarray:
    """Zeroes `terms`, which is [B, units] or [B, units, width], where a unit did not execute. None says all did."""
    if executed is None:
        return terms
    return terms * (executed if terms.ndim == 2 else executed[..., None])


def masked_mean(terms: np.ndarray, executed: np.ndarray | None) -> float:
    return float(masked(terms, executed).sum() / (terms.size if executed is None else executed.sum()))


def probability_ratio(log: np.ndarray, old_log: np.ndarray, executed: np.ndarray | None) -> np.ndarray:
    """Returns r, or 1 where a unit held: a held output may be so unlikely that r would overflow."""
    change = masked(log - old_log, executed)
    return np.exp(change, out=change)


def clipped_surrogate(ratio: np.ndarray, weight: np.ndarray, clip: float) -> np.ndarray:
    return np.maximum(weight * ratio, weight * ratio.clip(1 - clip, 1 + clip))


def clipped_weight(ratio: np.ndarray, weight: np.ndarray, clip: float) -> np.ndarray:
    """Returns the factor of ∇ ln π in the gradient of `clipped_surrogate`, and overwrites `ratio` with it.

    It is weight · r, or 0 once r has left the clip range in the direction of the credit.
    """
    ratio *= weight
    within = weight - ratio <= clip * np.abs(weight)
    ratio *= within
    return ratio


def surrogate_gradient(
    distribution: Distribution,
    logits: np.ndarray,
    outputs: np.ndarray,
    weight: np.ndarray,
    clip: float | None,
    old_log: np.ndarray | None,
    executed: np.ndarray | None,
) -> np.ndarray:
    """Returns the gradient of the loss without its entropy and KL terms. Only a `clip` needs `old_log`."""
    log, gradient = distribution.log_probability(logits, outputs)
    if clip is not None:
        assert old_log is not None
        weight = clipped_weight(probability_ratio(log, old_log, executed), weight, clip)
    gradient *= weight[..., None]
    return gradient


def hindsight_gradient(
    distribution: Discrete,
    logits: np.ndarray,
    drawn: np.ndarray,
    weights: np.ndarray,
    clip: float | None,
    old_probabilities: np.ndarray,
    executed: np.ndarray | None,
) -> np.ndarray:
    """Returns the mean of `surrogate_gradient` over the values that each component of the output might have had.

    `weights` has the posterior of each value times its weight. It and `old_probabilities` are
    [B, values, units, components], and `drawn` is [B, units, components].
    """
    probabilities = distribution.probabilities(logits)
    if clip is not None:
        ratio = probabilities / old_probabilities
        if ratio.shape[-1] > 1:  # the other components keep their drawn values
            of_drawn = np.take_along_axis(ratio, drawn[:, None].astype(np.intp), axis=1)[:, 0]
            logs = np.log(np.maximum(masked(of_drawn, executed), RARE))
            ratio *= np.exp(logs.sum(axis=-1, keepdims=True) - logs)[:, None]
        weights = clipped_weight(ratio, weights, clip)
    return distribution.weighted_gradient(probabilities, weights)


def squared_error_gradient(errors: np.ndarray, most: float | np.ndarray | None) -> np.ndarray:
    """Returns the gradient of min(error², most), which is RLlib's clipped value loss."""
    return 2 * errors if most is None else np.where(errors**2 <= most, 2 * errors, 0)


def explained_variance(errors: np.ndarray, targets: np.ndarray, executed: np.ndarray | None) -> float:
    """Returns 1 − Var(errors) / Var(targets), and at least −1, as RLlib does."""

    def variance(terms: np.ndarray) -> float:
        return masked_mean((terms - masked_mean(terms, executed)) ** 2, executed)

    return max(-1.0, 1 - variance(errors) / variance(targets)) if variance(targets) > 0 else 0.0
