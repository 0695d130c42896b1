"""Small multi-agent envs, each with one thing that a team must get right."""

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, Tuple
from pettingzoo import ParallelEnv


class Crew(ParallelEnv):
    """All act on each of `length` steps. Subclasses say what is seen and paid."""

    metadata, render_mode, length, truncates = {}, None, 4, False

    def __init__(self, config=None, **more):
        vars(self).update({"possible_agents": ["a", "b"], **(config or {}), **more})
        self.rng = np.random.default_rng(0)

    def observation_space(self, agent):
        return Discrete(2)

    def action_space(self, agent):
        return Discrete(2)

    def reset(self, seed=None, options=None):
        self.rng = self.rng if seed is None else np.random.default_rng(seed)
        self.agents, self.clock = list(self.possible_agents), 0
        return self.show()

    def step(self, actions):
        rewards, self.clock = self.pay(actions), self.clock + 1
        over, (seen, infos) = self.clock == self.length, self.show()
        ends = [dict.fromkeys(self.agents, over and self.truncates == kind) for kind in (False, True)]
        self.agents = [] if over else self.agents
        return seen, rewards, *ends, infos

    def show(self):
        self.seen = dict(zip(self.agents, self.rng.integers(2, size=len(self.agents)).tolist(), strict=True))
        return dict(self.seen), {}

    def pay(self, actions):
        return {agent: float(action == self.seen[agent]) for agent, action in actions.items()}


class Salaries(Crew):
    def pay(self, actions):
        return {"a": 3, "b": 1}


class Rivals(Crew):
    """What `a` gains by giving 1, `b` loses. `b` gains only by giving 0."""

    def pay(self, actions):
        return {"a": actions["a"] + actions["b"] - 0.5, "b": 0.5 - actions["a"] - actions["b"]}


class Roles(Crew):
    """Pays if the two, who see the same, do different things."""

    length = 1

    def show(self):
        return dict.fromkeys(self.agents, 0), {}

    def pay(self, actions):
        return dict.fromkeys(actions, float(actions["a"] != actions["b"]))


class Weather(Crew):
    """Pays 1 on every step of a sunny episode, until its time limit. With `hidden`, only the state shows the sun."""

    truncates, hidden, state_space = True, False, Box(0, 1, (1,))

    def show(self):
        self.sunny = int(self.rng.integers(2)) if self.clock == 0 else self.sunny
        return dict.fromkeys(self.agents, self.sunny * (not self.hidden)), {}

    def pay(self, actions):
        return dict.fromkeys(actions, float(self.sunny))

    def state(self):
        return np.float32([self.sunny])


class Satellites(Crew):
    """`b` is busy for three steps after any action, and leaves before the end. A needless action costs 1."""

    length = 8

    def show(self):
        self.free_at = dict.fromkeys(self.agents, 0) if self.clock == 0 else self.free_at
        return dict.fromkeys(self.agents, 0), {
            name: {"ready": self.free_at[name] <= self.clock} for name in self.agents
        }

    def pay(self, actions):
        rewards = {name: -float(self.free_at[name] > self.clock) for name in actions}
        self.free_at |= {name: self.clock + (1 if name == "a" else 3) for name in actions}
        self.agents = ["a"] if self.clock == 4 else self.agents
        return rewards


class Pairs(gym.Env):
    """Has Tuples by agent and a list of rewards, as lbforaging and RWARE do."""

    observation_space = action_space = Tuple([Discrete(2), Discrete(2)])

    def __init__(self, config=None):
        pass

    def reset(self, *, seed=None, options=None):
        return (0, 1), {}

    def step(self, action):
        assert type(action) is tuple
        return (0, 1), [float(action[0]), 3.0], True, False, {}


gym.register("Pairs-v0", Pairs)


def parallel_env(kind, **config):
    return globals()[kind](config)
