"""Pendulum-v1 with its time step and its rewards divided by `rate`, so that an episode still lasts 10 s."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.classic_control.pendulum import PendulumEnv, angle_normalize
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

STEPS = 200  # in an episode, at a rate of 1


class FinePendulum(PendulumEnv):
    def __init__(self, rate: int = 1) -> None:
        super().__init__()
        self.rate, self.dt, self.steps = rate, self.dt / rate, 0

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.steps = 0
        return super().reset(seed=seed, options=options)

    def step(self, action: np.ndarray) -> Any:
        observation, reward, *_ = super().step(action)
        self.steps += 1
        return observation, reward / self.rate, False, self.steps == STEPS * self.rate, {}


class FinePendulums(VectorEnv):
    """The same in arrays. All episodes end together."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(self, num_envs: int, rate: int = 1) -> None:
        self.num_envs, self.one = num_envs, FinePendulum(rate)
        self.single_observation_space, self.single_action_space = self.one.observation_space, self.one.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.angle, self.speed = self.np_random.uniform(-1, 1, (2, self.num_envs)) * [[np.pi], [1]]
        self.left = STEPS * self.one.rate
        return self._seen(), {}

    def step(self, actions: np.ndarray) -> Any:
        one, nobody = self.one, np.zeros(self.num_envs, bool)
        if not self.left:
            return self.reset()[0], np.zeros(self.num_envs), nobody, nobody, {}
        torque = actions[:, 0]
        cost = angle_normalize(self.angle) ** 2 + 0.1 * self.speed**2 + 0.001 * torque**2
        self.speed = (self.speed + (1.5 * one.g * np.sin(self.angle) + 3 * torque) * one.dt).clip(-8, 8)
        self.angle, self.left = self.angle + self.speed * one.dt, self.left - 1
        return self._seen(), -cost / one.rate, nobody, nobody | (not self.left), {}

    def _seen(self) -> np.ndarray:
        return np.array([np.cos(self.angle), np.sin(self.angle), self.speed], np.float32).T


def gap(rate: int) -> float:
    """The largest difference between the two forms, in an episode of random actions."""
    one, many = FinePendulum(rate), FinePendulums(1, rate)
    one.reset(seed=0)
    many.reset(seed=0)
    gaps = []
    for action in np.random.default_rng(0).uniform(-2, 2, (STEPS * rate, 1)):
        steps = zip(one.step(action)[:4], many.step(action[None])[:4], strict=True)
        gaps += [np.abs(np.subtract(single, batch[0], dtype=float)).max() for single, batch in steps]
    return float(max(gaps))


gym.register("FinePendulum-v0", FinePendulum, vector_entry_point=FinePendulums)
