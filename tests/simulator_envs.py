"""Small envs with the habits of real simulators. Their ids are `tests.simulator_envs:NAME-v0`."""

import enum
import json
import os
import signal
import sys
import time
from collections import namedtuple
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete
from gymnasium.vector.utils import batch_space
from pettingzoo import ParallelEnv

LIVE = []  # a fork inherits it, as it would a simulation


class Solo(gym.Env):
    """Allows one live copy in a process, and a signed 32-bit seed. An episode pays 10. Resets go into `log`."""

    observation_space = action_space = Discrete(2)

    def __init__(self, log: str = ""):
        assert not LIVE, "a second simulation in one process"
        LIVE.append(self)
        self.log = log

    def reset(self, *, seed=None, options=None):
        assert seed is None or 0 <= seed < 2**31, "the seed is no int32"
        if self.log:
            with open(self.log, "a") as file:
                print(json.dumps([os.getpid(), seed]), file=file)
        self.t = 0
        return 0, {}

    def step(self, action):
        self.t += 1
        return 0, 1.0, False, self.t >= 10, {}

    def close(self):
        if self in LIVE:
            LIVE.remove(self)


class SoloTable(Solo):
    """Solo with one step, and a table for the exact solver."""

    P = {state: {action: [(1.0, 0, float(action), True)] for action in range(2)} for state in range(2)}  # noqa: RUF012
    initial_state_distrib = np.array([1.0, 0.0])

    def step(self, action):
        return 0, float(action), True, False, {}


class Unpicklable(Exception):
    """Like the errors of a library wrapped by SWIG."""

    def __reduce__(self):
        raise TypeError("cannot pickle 'SwigPyObject' object")


class Broken(gym.Env):
    """Fails in the way named on its third step, or in `close`."""

    observation_space, action_space = Box(0, 1, (3,)), Discrete(2)

    def __init__(self, how: str = "", seconds: float = 60):
        self.how, self.seconds, self.steps = how, seconds, 0
        if how == "constructor":
            raise FileNotFoundError(2, "no licence file")
        if how == "import":
            raise ImportError("set SIM_HOME first")

    def reset(self, *, seed=None, options=None):
        return np.zeros(3, np.float32), {}

    def step(self, action):
        self.steps += 1
        answer = [np.zeros(3, np.float32), 1.0, False, False, {}]
        match self.how if self.steps == 3 else "":
            case "shape":
                answer[0] = np.zeros(4)
            case "reward":
                answer[1] = [1.0, 2.0]
            case "old":
                del answer[3]
            case "info":
                answer[4] = {"lines": (line for line in ())}
            case "lines":
                raise RuntimeError("solver diverged:\n[0. 1.]")
            case "oserror":
                raise ConnectionResetError(104, "reset by peer")
            case "swig":
                raise Unpicklable("bad seed")
            case "exit":
                sys.exit(0)
            case "die":
                os.kill(os.getpid(), signal.SIGKILL)
            case "hang":
                time.sleep(self.seconds)
        return tuple(answer)

    def close(self):
        if self.how == "close":
            time.sleep(self.seconds)


class Settings(Solo):
    """Writes the settings that it got into the file `got`, and then spoils the list among them."""

    def __init__(self, country: str = "SE", price: float = 1, count=3, fast=True, **more):
        self.log = ""
        Path("got").write_text(repr({"country": country, "price": price, "count": count, "fast": fast, **more}))
        more.get("stops", []).clear()


class Endless(gym.Env):
    observation_space = action_space = Discrete(2)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, 1.0, False, False, {}


class Frames(Endless):
    observation_space = Box(0, 255, (42, 42, 4), np.uint8)

    def reset(self, *, seed=None, options=None):
        return np.zeros((42, 42, 4), np.uint8), {}

    def step(self, action):
        return self.reset()[0], 1.0, False, False, {}


class Rich(Endless):
    def step(self, action):
        return 0, 25.0, True, False, {}


class Clipped(gym.vector.VectorEnv):
    """A native form of Rich with the same spaces, which clips its rewards as ALE's does."""

    metadata = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}  # noqa: RUF012
    single_observation_space = single_action_space = Discrete(2)

    def __init__(self, num_envs):
        self.num_envs, self.over = num_envs, np.zeros(num_envs, bool)
        self.observation_space = self.action_space = batch_space(Discrete(2), num_envs)

    def reset(self, *, seed=None, options=None):
        return np.zeros(self.num_envs, int), {}

    def step(self, actions):
        self.over = ~self.over
        return self.reset()[0], self.over * 1.0, self.over, np.zeros(self.num_envs, bool), {}


for _kind in (Solo, SoloTable, Broken, Settings, Endless, Frames):
    gym.register(f"{_kind.__name__}-v0", _kind, disable_env_checker=True)
gym.register("Rich-v0", Rich, vector_entry_point=Clipped)

Role, Rank = enum.Enum("Role", "SCOUT GUARD", module=__name__), enum.IntEnum("Rank", "LOW HIGH", module=__name__)
Cell = namedtuple("Cell", "row column")
AGENTS = {
    "numpy": list(np.arange(2)),
    "tuple": [(0, "a"), (np.int64(1), "b")],
    "enum": list(Role),
    "int_enum": list(Rank),
    "named_tuple": [Cell(0, 0), Cell(0, 1)],
    "object": [range(1), range(2)],
}


class Crew(ParallelEnv):
    """Pays each agent 1 on each step. It is `pettingzoo/tests.simulator_envs`, and one to a process as Solo is."""

    metadata = {}  # noqa: RUF012

    def __init__(self, ids: str = "", size: int = 2, steps: int = 5, sees: int = 2):
        self.solo, self.steps, self.space = Solo(), steps, Discrete(sees)
        self.possible_agents = AGENTS.get(ids) or [f"agent_{index}" for index in range(size)]

    def observation_space(self, agent):
        return self.space

    def action_space(self, agent):
        return Solo.action_space

    def reset(self, seed=None, options=None):
        self.solo.reset(seed=seed)
        self.agents, self.t = list(self.possible_agents), 0
        return dict.fromkeys(self.agents, 0), {agent: {} for agent in self.agents}

    def step(self, actions):
        assert list(actions) == self.possible_agents
        self.t += 1
        self.agents = self.agents if self.t < self.steps else []
        return tuple(dict.fromkeys(self.possible_agents, value) for value in (0, 1.0, not self.agents, False, {}))

    def close(self):
        self.solo.close()


parallel_env = Crew
