"""A bonus for unusual observations, which leads exploration where the rewards do not yet.

With z an observation, standardised by the moments of its rollout, the novelty is the root mean square of z. For a
one-hot observation that is the count-based bonus, 1 / √frequency. For a swing it is the amplitude. The step that led
to the observation earns

    coefficient · scale · (novelty − its mean) / its spread

It averages 0, so it pays for neither ending nor prolonging an episode. The scale is that of the rewards.

A rollout whose rewards already follow some entry of the observation gets no bonus. There it would only mislead: a
runner's most unusual state is on its back.
"""

from typing import Any

import numpy as np

from coagent_rllib.engine.recording.boards import chunks, portions, rows_of, select
from coagent_rllib.engine.recording.rollout import Rollout
from coagent_rllib.network.layout.wiring import Wiring

_TINY = 1e-3  # the scale while all rewards are 0, so that the first real one outweighs the bonus
_INFORMATIVE = 0.25
_MOST = 4.0  # spreads


def novelty_bonus(rollout: Rollout, wiring: Wiring, reward: np.ndarray) -> np.ndarray:
    """Returns the bonus [T, N] for a coefficient of 1. `reward` [T, N] is what the network learns from."""
    bonus = np.zeros(reward.shape)
    paid = rollout.valid & rollout.moved
    goes_on = np.flatnonzero(paid & ~rollout.ends)
    if len(goes_on) < 2:
        return bonus
    columns = wiring.columns(["obs"] if "obs" in wiring.encoders else list(wiring.encoders))
    observations = select(rollout.board, columns, goes_on + reward.shape[1])
    rewards = rows_of(reward, goes_on)
    novelty, correlation = _measured(observations, (rewards - rewards.mean()) / max(rewards.std(), 1e-30))
    if correlation < _INFORMATIVE and novelty.std() > 1e-4 * novelty.mean():
        standardised = np.minimum((novelty - novelty.mean()) / novelty.std(), _MOST)
        bonus.reshape(-1)[goes_on] = _scale(reward[paid]) * (standardised - standardised.mean())
    return bonus


def _measured(observations: Any, rewards: np.ndarray) -> tuple[np.ndarray, float]:
    """Returns each observation's novelty, and the largest correlation of an entry with the standardised rewards."""
    count = len(observations)
    mean = sum(part.sum(axis=0, dtype=np.float64) for part in chunks(observations)) / count
    variance = sum(np.square(part - mean).sum(axis=0) for part in chunks(observations)) / count
    gain = 1 / np.sqrt(np.maximum(variance, 1e-12 * np.square(mean) + 1e-30))
    novelty = np.zeros(count)
    correlations = np.zeros(len(gain))
    for rows in portions(observations, np.arange(count)):
        standardised = (observations.take(rows, axis=0) - mean) * gain
        novelty[rows] = np.linalg.norm(standardised, axis=1)
        correlations += rewards[rows] @ standardised / count
    return novelty, float(np.abs(correlations).max(initial=0))


def _scale(rewards: np.ndarray) -> float:
    """Returns the rewards' mean deviation from their median, or their size if they are all alike."""
    middle = np.median(rewards)
    return float(np.abs(rewards - middle).mean() or abs(middle) or _TINY)
