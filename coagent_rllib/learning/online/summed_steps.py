"""The online actor-critic at fixed tables, for the gradient check."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from gymnasium.vector import VectorEnv

from coagent_rllib.learning.online.actor_critic import ActorCritic
from coagent_rllib.learning.online.settings import ActorCriticSettings
from coagent_rllib.network.layout.wiring import Wiring


class SummedActorCritic(ActorCritic):
    """Adds up each trial's steps δ · z instead of taking them. With λ = 1, an episode's sum is the theorem's."""

    def __init__(
        self, env: VectorEnv, wiring: Wiring, settings: ActorCriticSettings, tables: Mapping[str, np.ndarray], seed: int
    ) -> None:
        super().__init__(env, wiring, replace(settings, lambda_=1.0, discount_weighting=True, lr=1.0), seed)
        for name, blueprint in wiring.blueprints.items():
            weights = self._actors[name].parts["weights"].weights
            by_unit = tables[name].reshape(blueprint.units, weights.shape[1], -1)
            weights[:] = by_unit.swapaxes(0, 1).reshape(weights.shape[1:])
        self._sums: dict[str, np.ndarray] = {key: np.zeros(part.weights.shape) for key, part in self._parts.items()}
        self._credit, self._discount = np.zeros(self.trials), np.ones(self.trials)
        self.largest_credit = 0.0

    def fit_critic(self, env: VectorEnv, env_steps: int, seed: int) -> float:
        """Takes the mean of the critics that trials in `env` learn at these tables, in that many steps each.

        Returns about how long an episode is.
        """
        pilot = ActorCritic(env, self.wiring, ActorCriticSettings(self.settings.gamma, lr=0.0), seed)
        for key, part in self._parts.items():
            pilot._parts[key].weights[:] = part.weights[0]
        finished = len(pilot.run(env_steps))
        self._critic.weights[:] = pilot._critic.weights.mean(axis=0)
        return int(pilot.env_steps.sum()) / max(1, finished)

    def sums(self, episodes: int) -> Iterator[tuple[dict[str, np.ndarray], int, int]]:
        """Runs that many episodes in all. Yields each trial's sums [units, rows, outputs], episodes and env steps."""
        counts = (episodes + self._everyone[::-1]) // self.trials
        before = self.env_steps.copy()
        for total in self._sums.values():
            total[:] = 0
        self._episodes(counts)
        for trial in np.flatnonzero(counts):
            sums = {}
            for name, blueprint in self.wiring.blueprints.items():
                rows = self._sums[f"weights/{name}"][trial]
                sums[name] = rows.reshape(len(rows), blueprint.units, -1).swapaxes(0, 1)
            yield sums, int(counts[trial]), int(self.env_steps[trial] - before[trial])

    def _learn(self, error: np.ndarray, decay: np.ndarray) -> None:
        self._swap()
        super()._learn(error, decay)
        self._swap()
        self._credit += self._discount * error  # Σ γ^t δ, which ends as the credit of the episode's first step
        self.largest_credit = max(self.largest_credit, float(np.abs(self._credit).max()))
        self._credit *= decay > 0
        self._discount = np.where(decay > 0, self._discount * decay, 1)

    def _swap(self) -> None:
        for key, part in self._parts.items():
            part.weights, self._sums[key] = self._sums[key], part.weights
