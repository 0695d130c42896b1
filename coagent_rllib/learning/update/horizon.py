"""Fits γ to the task, for `max_gamma`.

A long horizon sees more of what an output does, and makes its credit noisier: a fall costs the whole horizon's reward.
No one γ suits both a swimmer, which never falls, and a walker. With σ the credit's spread and r the mean size of a
reward, each update moves the horizon 1 / (1 − γ) by

    ln horizon ← ln horizon + RATE · clip(ln(NOISE · r / σ), −1, 1)

Where a time limit keeps episodes short, the horizon stays within half of it, even below the lowest γ's. No episode
shows what lies beyond, and a critic that has to guess it misleads the policy.

Where a long time limit is reached before any episode has terminated, there is no fall to fear. If the highest γ sees
such an episode whole, γ goes there at once, since a short-sighted start leads to habits that the policy never leaves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coagent_rllib.engine.recording.rollout import Rollout

NOISE, RATE = 8.0, 0.05
SHORT_LIMIT, _SHORTEST = 500, 10  # env steps


@dataclass
class Horizon:
    gamma: float
    lowest: float
    highest: float
    time_limit: float = 0.0  # the longest episode that was truncated, in env steps; 0 before the first
    terminates: bool = False  # whether any episode has

    def restore(self, gamma: float, time_limit: float, terminates: bool = False) -> None:
        """Takes a checkpoint's values, within the present bounds: PBT may have moved those."""
        self.time_limit, self.terminates = time_limit, terminates
        self.gamma = min(gamma if time_limit else max(gamma, self.lowest), self.highest)

    def adjust(self, rollouts: Sequence[Rollout], spread: float) -> None:
        """Moves γ after an update on `rollouts`, whose credit had that spread."""
        limit_was_known = self.time_limit > 0
        for rollout in rollouts:
            terminations = int(np.count_nonzero(rollout.terminated))
            self.terminates |= terminations > 0
            if len(rollout.episodes) > terminations:
                self.time_limit = max(self.time_limit, float(rollout.episodes[:, 1].max()))
        if not limit_was_known and not self.terminates and SHORT_LIMIT <= self.time_limit <= 1 / (1 - self.highest):
            self.gamma = self.highest
        rewards = np.concatenate([rollout.reward[rollout.valid & rollout.moved] for rollout in rollouts])
        if not len(rewards):
            return
        gamma = self.gamma
        if (size := float(np.abs(rewards).mean())) and math.isfinite(spread):
            room = math.log(NOISE * size / spread) if spread else 1.0
            gamma = 1 - (1 - gamma) * math.exp(-RATE * min(max(room, -1.0), 1.0))
        self.gamma = min(max(gamma, self.lowest), self.highest)
        if 0 < self.time_limit < SHORT_LIMIT:
            within = 1 - 1 / max(self.time_limit / 2, _SHORTEST)
            self.gamma = min(self.gamma, within ** (1 / _mean_duration(rollouts)))


def _mean_duration(rollouts: Sequence[Rollout]) -> float:
    durations = [one.duration[one.valid & one.moved] for one in rollouts if one.duration is not None]
    return (float(np.concatenate(durations).mean()) or 1.0) if durations else 1.0
