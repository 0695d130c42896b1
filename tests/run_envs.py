"""Envs for the tests of runs: ones that send signals, hang or are slow, and a team of any size."""

import os
import signal
import time

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv


class Troubled(gym.Env):
    """Pays its action. On step `at` it sends this process `signals`, and then hangs or fails if asked to."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, at=0, signals=(), then="", length=1, seconds=0.0, duration=1.0, scale=1):
        self.at, self.signals, self.then, self.length, self.seconds = at, signals, then, length, seconds
        self.duration, self.scale, self.total = duration, scale, 0

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return 0, {}

    def step(self, action):
        self.t, self.total = self.t + 1, self.total + 1
        if self.total == self.at:
            for name in self.signals:
                os.kill(os.getpid(), signal.Signals[name])
            if self.then == "fail":
                raise BrokenPipeError("the simulator is gone")
            time.sleep(600 * (self.then == "hang"))
        if self.seconds:
            time.sleep(self.seconds)
        return 0, self.scale * float(action), self.t == self.length, False, {"lasts": self.duration}

    def close(self):
        if self.then == "hang" and self.total >= self.at:
            self.then = ""
            time.sleep(600)


class Seeded(gym.Env):
    """Pays a number that its seed alone decides, and takes only seeds that fit an int32."""

    observation_space = action_space = spaces.Discrete(2)

    def __init__(self, most=1000):
        self.most = most

    def reset(self, *, seed=None, options=None):
        assert seed is None or seed < 2**31
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float(self.np_random.integers(self.most)), True, False, {}


class Lonely(Seeded):
    """Allows one open copy in a process."""

    open = False

    def __init__(self):
        assert not Lonely.open
        Lonely.open = True
        super().__init__()

    def close(self):
        Lonely.open = False


_ACTIONS = {
    "start": (spaces.Discrete(2, start=-3), -3, -2),
    "starts": (spaces.MultiDiscrete([[2, 3]], start=[[5, -1]]), [[5, -1]], [[6, 1]]),
    "bits": (spaces.MultiBinary(2), 0, 1),
    "matrix": (spaces.Box(2, 4, (2, 1)), 2, 4),
}


class Highest(gym.Env):
    """Pays from 0 for the lowest action of its space to 1 for the highest."""

    observation_space = spaces.Discrete(1)

    def __init__(self, action):
        self.action_space, self.low, self.high = _ACTIONS[action]

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        assert self.action_space.contains(action)
        return 0, np.mean(np.subtract(action, self.low) / np.subtract(self.high, self.low)), True, False, {}


for kind in (Troubled, Seeded, Lonely, Highest):
    gym.register(f"{kind.__name__}-v0", kind, disable_env_checker=True)


class Crew(ParallelEnv):
    def __init__(self, size=2):
        self.metadata, self.possible_agents = {}, [f"a{n}" for n in range(size)]
        self.seen, self.taken, self.rng = spaces.Box(0, 9, (1,)), spaces.Discrete(2), np.random.default_rng(0)

    def observation_space(self, agent):
        return self.seen

    def action_space(self, agent):
        return self.taken

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        return self._each(self.rng.uniform(0, 9, 1).astype(np.float32)), self._each({})

    def step(self, actions):
        seen, self.agents = self.reset()[0], []
        return seen, {a: float(u) for a, u in actions.items()}, self._each(True), self._each(False), self._each({})

    def _each(self, value):
        return dict.fromkeys(self.possible_agents, value)


parallel_env = Crew
