"""Envs that are each built to show one cause of not learning."""

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete


class Guess(gym.Env):
    """Pays for naming the sign of the observation. Every episode is truncated after 10 steps."""

    observation_space, action_space = Box(-np.inf, np.inf, (1,)), Discrete(2)
    scale = 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self._observe(), {}

    def step(self, action):
        self.steps += 1
        reward = self.reward(action)
        return self._observe(), reward, False, self.steps == 10, {"elapsed": 500.0}

    def reward(self, action):
        return float(action == (self.shown > 0)) + self.np_random.normal(0, 3)

    def _observe(self):
        self.shown = self.np_random.normal()
        return np.float32([self.scale * self.shown])


class Silent(Guess):
    def reward(self, action):
        return 0.0


class Huge(Guess):
    scale = 1e4


class Greedy(Guess):
    """The best action lies beyond the Box."""

    action_space = Box(-1, 1, (1,))

    def reward(self, action):
        return float(action[0])


class Lure(Guess):
    """Action 0 pays a little at once. Action 1 pays far more, but hardly ever."""

    def reward(self, action):
        return 1.0 if action == 0 else 1e7 * (self.np_random.random() < 1e-6)
