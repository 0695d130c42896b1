"""Envs with known answers, or with one awkward habit each. Their ids are `tests.toy_envs:NAME-v0`."""

import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from tests.networks import RandomMDP


class Script(gym.Env):
    """Pays `rewards` in turn, whatever the action. The observation is the number of steps taken."""

    def __init__(self, rewards=(1.0,), terminates=True, truncates=False):
        self.rewards, self.ending = rewards, (terminates, truncates)
        self.observation_space, self.action_space = spaces.Box(0, np.inf, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.observation(), {}

    def step(self, action):
        self.steps += 1
        ending = self.ending if self.steps == len(self.rewards) else (False, False)
        return self.observation(), self.rewards[self.steps - 1], *ending, {}

    def observation(self):
        return np.array([self.steps], np.float32)


class Thrifty(Script):
    """Reuses its observation buffer, and pays in NumPy scalars."""

    def __init__(self, **settings):
        super().__init__(np.float32([1, 2, 3]), **settings)
        self.buffer = np.zeros(1, np.float32)

    def observation(self):
        self.buffer[:] = self.steps
        return self.buffer


class Lottery(Script):
    """Half of the episodes last 1 step, and the others 21."""

    def reset(self, *, seed=None, options=None):
        result = super().reset(seed=seed)
        self.rewards = [1.0] * self.np_random.choice([1, 21])
        return result


class Noise(Script):
    """Shows its own random numbers."""

    def __init__(self):
        super().__init__([0.0] * 1000)

    def observation(self):
        return self.np_random.random(1, np.float32)


class Faulty(Script):
    """After `after` steps, its reward or observation is NaN, or it raises an error."""

    def __init__(self, after=100, what="reward"):
        super().__init__([1.0] * 5)
        self.left, self.what = after, what

    def step(self, action):
        observation, reward, *rest = super().step(action)
        self.left -= 1
        if self.left >= 0:
            return observation, reward, *rest
        if self.what == "error":
            raise RuntimeError("the simulator is gone")
        return (observation, np.nan, *rest) if self.what == "reward" else (observation * np.nan, reward, *rest)


class Tidy(Script):
    """Leaves a file in `folder` for as long as it is open, and prints as it is made."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 5}  # noqa: RUF012

    def __init__(self, folder, render_mode=None):
        super().__init__([1.0] * 3)
        print("simulator ready")
        self.render_mode, self.file = render_mode, Path(folder) / f"{id(self)}-{time.time_ns()}"
        self.file.touch()

    def render(self):
        return np.full((4, 4, 3), 60 * self.steps, np.uint8)

    def close(self):
        self.file.unlink(missing_ok=True)


class Fork(gym.Env):
    """The first action picks a branch. Branch 1 pays `prize` on the second and last step, and branch 0 nothing."""

    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(2)

    def __init__(self, prize=1.0):
        self.prize = prize

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        if self.state:
            return self.state, self.prize * (self.state == 2), True, False, {}
        self.state = 1 + int(action)
        return self.state, 0.0, False, False, {}


class Match(gym.Env):
    """Pays 1 for an action that equals the observation, a random bit, and else -1. Episodes last 4 steps on average."""

    observation_space, action_space = spaces.Discrete(2), spaces.Discrete(2)
    initial_state_distrib = np.array([0.5, 0.5])
    P = {  # noqa: RUF012
        s: {
            a: [(p, t, 2.0 * (a == s) - 1, end) for t in (0, 1) for p, end in ((0.375, False), (0.125, True))]
            for a in (0, 1)
        }
        for s in (0, 1)
    }

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.random() < 0.5)
        return self.state, {}

    def step(self, action):
        reward, (side, end) = 2.0 * (action == self.state) - 1, self.np_random.random(2)
        self.state = int(side < 0.5)
        return self.state, reward, bool(end < 0.25), False, {}


_BOX = spaces.Box(-1, 1, (2,))
OBSERVATIONS = {
    "discrete": spaces.Discrete(3, start=-1),
    "multi_discrete": spaces.MultiDiscrete([3, 4], start=[1, -2]),
    "multi_binary": spaces.MultiBinary([2, 2]),
    "tuple": spaces.Tuple([spaces.Discrete(3), _BOX]),
    "dict": spaces.Dict(a=spaces.Dict(b=_BOX, c=spaces.Discrete(2)), d=spaces.MultiBinary(3)),
    "float64": spaces.Box(-1e4, 1e4, (3,), np.float64),
    "matrix": spaces.Box(-1, 1, (2, 3)),
    "image": spaces.Box(0, 255, (12, 12, 3), np.uint8),
    "text": spaces.Text(5),
    "graph": spaces.Graph(_BOX, None),
}
ACTIONS = {
    "discrete": spaces.Discrete(2, start=5),
    "multi_discrete": spaces.MultiDiscrete([2, 3]),
    "multi_binary": spaces.MultiBinary(3),
    "box": spaces.Box(2, 5, (2, 2), np.float64),
    "mixed": spaces.Dict(gear=spaces.Discrete(3), wheel=_BOX),
}


class Spaces(gym.Env):
    """Shows one of two fixed observations, for one step. It pays 1 if the action's first number tells which."""

    def __init__(self, observation="discrete", action="discrete"):
        self.observation_space, self.action_space = OBSERVATIONS[observation], ACTIONS[action]
        self.observation_space.seed(0)
        drawn = [self.observation_space.sample() for _ in range(20)]
        self.pair = drawn[0], next(other for other in drawn if str(other) != str(drawn[0]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.which = int(self.np_random.integers(2))
        return self.pair[self.which], {}

    def step(self, action):
        assert self.action_space.contains(action), action
        flat = spaces.flatten_space(self.action_space)
        high = spaces.flatten(self.action_space, action)[0] > (flat.low[0] + flat.high[0]) / 2
        return self.pair[self.which], float(high == self.which), True, False, {}


class Strict(gym.Wrapper):
    """Taxi, which here refuses an action that its mask ruled out."""

    def __init__(self):
        super().__init__(gym.make("Taxi-v3", max_episode_steps=20))

    def reset(self, **arguments):
        observation, self.info = self.env.reset(**arguments)
        return observation, self.info

    def step(self, action):
        assert self.info["action_mask"][action], "illegal action"
        *rest, self.info = self.env.step(action)
        return *rest, self.info


for kind in (Script, Thrifty, Lottery, Noise, Faulty, Tidy, Fork, Match, Spaces, RandomMDP):
    gym.register(f"{kind.__name__}-v0", kind, disable_env_checker=True)
gym.register("Strict-v0", lambda: Strict(), disable_env_checker=True)
