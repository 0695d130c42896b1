"""Tabular networks for tests: three with known values, and random ones that mix every feature."""

import math
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete, MultiBinary, MultiDiscrete
from hypothesis import strategies as st

from coagent_rllib import Network, View
from coagent_rllib.network.wiring import Wiring


def with_tables(network, tables):
    """The same network, starting from these logits, by policy."""
    data = network.to_dict()
    for name, coagent in data["coagents"].items():
        coagent["model"] = {"kind": "tabular", "logits": tables[network.policy_of(name)]}
    return Network.from_dict(data)


def _on_the_grid(coagents, sines, **settings):
    """With `sines`, entry j of the k-th coagent's flattened table is sin(j·k), both counted from 1."""
    network = Network({name: {**coagent, "model": "tabular"} for name, coagent in coagents.items()}, "act", **settings)
    blueprints = Wiring(network, Discrete(9), Discrete(4)).blueprints
    tables = {}
    for k, name in enumerate(coagents, 1):
        shape = blueprints[name].table_shape
        tables[name] = np.sin(k * np.arange(1, math.prod(shape) + 1)).reshape(shape)
    return with_tables(network, tables) if sines else network


def paper(sines=True):
    sensor = {"inputs": ["obs"], "output": 2, "execute": 0.5}
    return _on_the_grid({"left": sensor, "right": sensor, "act": {"inputs": ["left", "right"], "execute": 0.5}}, sines)


def option(sines=True):
    coagents = {
        "terminate": {"inputs": ["obs", "option@prev"], "output": 2},
        "option": {"inputs": ["obs"], "output": 2, "execute": {"when": "terminate"}, "execute_first": True},
        "act": {"inputs": ["obs", "option"]},
    }
    return _on_the_grid(coagents, sines)


def slow(sines=True):
    manager = {
        "inputs": ["obs", "act@prev"],
        "output": 3,
        "execute": {"every": 4, "offset": 1},
        "initial": {"probabilities": [0.6, 0.3, 0.1]},
    }
    act = {"inputs": ["obs", "manager"], "execute": 0.7, "initial": 2}
    return _on_the_grid({"manager": manager, "act": act}, sines, substeps=2)


class RandomMDP(gym.Env):
    """Four states and four actions, with random moves and rewards. Every step may end the episode.

    If `factored`, states and actions are pairs of bits, which views and split actions can take apart.
    """

    def __init__(self, seed=0, factored=False):
        rng = np.random.default_rng(seed)
        self.factored = factored
        self.observation_space, self.action_space = (MultiDiscrete([2, 2]) if factored else Discrete(4) for _ in "oa")
        self._keys = keys = list(np.ndindex(2, 2)) if factored else list(range(4))

        def outcomes():
            chances = 0.1 + 0.7 * rng.dirichlet(np.ones(3))
            return [(p, keys[rng.integers(4)], rng.normal(), index == 0) for index, p in enumerate(chances)]

        self.P = {state: {action: outcomes() for action in keys} for state in keys}
        self.initial_state_distrib = rng.dirichlet(np.ones(4))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._state = self._keys[self._pick(self.initial_state_distrib)]
        return self._observation(), {}

    def step(self, action):
        outcomes = self.P[self._state][tuple(action) if self.factored else action]
        _, self._state, reward, ended = outcomes[self._pick([outcome[0] for outcome in outcomes])]
        return self._observation(), reward, ended, False, {}

    def _pick(self, chances):
        return np.searchsorted(np.cumsum(chances)[:-1], self.np_random.random())

    def _observation(self):
        return np.array(self._state) if self.factored else self._state


@dataclass(frozen=True)
class Problem:
    """`network` holds `tables` as its logits. `make_env` gives a new copy of the env."""

    network: Network
    tables: dict
    gamma: float
    seed: int
    factored: bool

    def make_env(self):
        return RandomMDP(self.seed, self.factored)


def restless(inputs, step):
    """An execute function that reads all its inputs, and repeats every 2 steps from step 2 on."""
    total = sum(np.reshape(value, (len(step), -1)).sum(axis=1) for value in inputs.values())
    return np.where(step < 2, 0.9, 0.2 + 0.3 * ((total + step) % 2)) - 0.1 * (total % 3 == 0)


def _parity(observation):
    return int(np.sum(observation)) % 2


# Each output with its units and the initial values that suit it.
_KINDS = [
    (Discrete(2), None, [1, {"probabilities": [0.8, 0.2]}]),
    (Discrete(3, start=-1), None, [-1, {"probabilities": [0.5, 0.0, 0.5]}]),
    (Discrete(2), 2, [0, {"probabilities": [0.3, 0.7]}]),
    (MultiBinary(2), None, [[1, 0]]),
    (MultiDiscrete([3, 2]), None, [[2, 0]]),
]


@st.composite
def problems(draw):
    """A small random network on a `RandomMDP`, with random logits."""
    factored, seed = draw(st.booleans()), draw(st.integers(0, 2**16))
    views = {"part": View(indices=[1]) if factored else View(function=_parity, space=Discrete(2))}
    hidden = {"first": draw(st.sampled_from(_KINDS))}
    if draw(st.booleans()):
        hidden["second"] = draw(st.sampled_from(_KINDS[:3]))
    acting = {"act": (None, None, [1])}
    if factored:
        acting = draw(st.sampled_from([acting, {"act": (None, 2, [1])}, {**acting, "other": acting["act"]}]))
    kinds, coagents = hidden | acting, {}
    for name, (output, units, initials) in kinds.items():
        sources = [*coagents, "obs", "part", *(f"{other}@prev" for other in kinds)]
        rules = [1.0, 0.6, {"every": 2, "offset": 1}, {"every": 3}, restless]
        for other, (space, count, _) in hidden.items():
            if other in coagents and isinstance(space, Discrete) and count in (None, units):
                rules[:0] = [{"when": other, "equals": value} for value in (0, 1)]
        coagents[name] = {
            "inputs": draw(st.lists(st.sampled_from(sources), max_size=2, unique=True)),
            "output": output,
            "units": units,
            "execute": draw(st.sampled_from(rules)),
            "initial": draw(st.sampled_from(["uniform", *initials])),
            "execute_first": draw(st.booleans()),
            "execution_cost": draw(st.sampled_from([0.0, 0.3])),
            "model": "tabular",
        }
    for one, twin in (("first", "second"), ("act", "other")):
        if twin in kinds and kinds[one] == kinds[twin] and draw(st.booleans()):
            coagents[twin].update(inputs=coagents[one]["inputs"], policy=one)
    action = list(acting) if len(acting) > 1 else "act"
    network = Network(coagents, action, views, substeps=draw(st.sampled_from([1, 2])))
    env, rng = RandomMDP(seed, factored), np.random.default_rng(seed)
    tables = {
        name: rng.normal(size=(blueprint.units,) * (blueprint.units > 1) + blueprint.table_shape)
        for name, blueprint in Wiring(network, env.observation_space, env.action_space).blueprints.items()
    }
    return Problem(with_tables(network, tables), tables, draw(st.sampled_from([0.8, 0.5, 1.0])), seed, factored)
