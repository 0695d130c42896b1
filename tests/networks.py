"""Tabular networks for tests: three with known values, and random ones that mix every feature."""

import math
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Dict, Discrete, MultiBinary, MultiDiscrete
from hypothesis import strategies as st

from coagent_rllib import Network, View
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing.spaces import categories


def with_tables(network, tables):
    """The same network, starting from these logits, by policy."""
    data = network.to_dict()
    for name, coagent in data["coagents"].items():
        if "function" not in coagent:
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
            probabilities = 0.1 + 0.7 * rng.dirichlet(np.ones(3))
            return [(p, keys[rng.integers(4)], rng.normal(), index == 0) for index, p in enumerate(probabilities)]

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

    def _pick(self, probabilities):
        return np.searchsorted(np.cumsum(probabilities)[:-1], self.np_random.random())

    def _observation(self):
        return np.array(self._state) if self.factored else self._state


class SignalMDP(RandomMDP):
    """A `RandomMDP` that keeps its own time. States are numbers, of which the first two never occur.

    `wanted` has, by name, the sizes of an output and how many units get a flag and a mask of their own. A duration
    in the info depends on the transition or, for one in three, on the next state.
    """

    observation_space = Dict([("legal", MultiBinary(2)), ("late", Discrete(2))])

    def __init__(self, seed=0, factored=False, wanted=(("act", (4,), 1),)):
        rng = np.random.default_rng(seed)
        self.factored, self.action_space = factored, MultiDiscrete([2, 2]) if factored else Discrete(4)
        self._keys = list(range(8))

        def outcomes():
            first, second = rng.integers(2, 8, 2).tolist()
            probabilities, info = 0.1 + 0.7 * rng.dirichlet(np.ones(3)), {"elapsed": rng.choice([0.0, 0.5, 4.0])}
            ends = [(0, True), (first, False, info), (second, False, *[{"elapsed": 2.5}] * (second % 3 > 0))]
            return [(p, after, rng.normal(), *rest) for p, (after, *rest) in zip(probabilities, ends, strict=True)]

        def signals(sizes, units):
            parts = [rng.permutation(np.arange(n) <= rng.integers(n + 1)) for _ in range(units) for n in sizes]
            return {"acts": rng.random(units) < 0.7, "mask": np.concatenate(parts)}

        self.P = {state: {action: outcomes() for action in range(4)} for state in self._keys}
        self.initial_state_distrib = np.append([0, 0], rng.dirichlet(np.full(6, 3)))
        self._infos = {
            state: {name: signals(*shape) for name, *shape in wanted} | {"elapsed": 0.25 * state}
            for state in self._keys[2:]
        }

    def info_of(self, state):
        return self._infos[state]

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)[0], self.info_of(self._state)

    def step(self, action):
        outcomes = self.P[self._state][2 * action[0] + action[1] if self.factored else action]
        _, self._state, reward, ended, *info = outcomes[self._pick([outcome[0] for outcome in outcomes])]
        return self._observation(), reward, ended, False, {} if ended else self.info_of(self._state) | dict(*info)

    def _observation(self):
        return {"legal": np.int8([self._state // 4, self._state // 2 % 2]), "late": self._state % 2}


@dataclass(frozen=True)
class Problem:
    """`network` holds `tables` as its logits. `make_env` gives a new copy of the env."""

    network: Network
    tables: dict
    gamma: float
    seed: int
    factored: bool
    wanted: tuple = ()

    def make_env(self):
        return SignalMDP(self.seed, self.factored, self.wanted) if self.wanted else RandomMDP(self.seed, self.factored)


def restless(inputs, step):
    """An execute function that reads all its inputs, and repeats every 2 steps from step 2 on."""
    parts = (part for value in inputs.values() for part in (value.values() if isinstance(value, dict) else [value]))
    total = sum(np.reshape(part, (len(step), -1)).sum(axis=1) for part in parts)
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


def _add_signals(draw, coagents, factored):
    """Gives some coagent a flag and some a mask, and any other either by chance. Returns `SignalMDP`'s `wanted`."""
    flagged, masked = (draw(st.sampled_from(list(coagents))) for _ in "fm")
    wanted = []
    for name, coagent in coagents.items():
        space, units = coagent["output"], coagent["units"] or 1
        if space is not None:
            sizes = tuple(categories(space)[0].tolist())
        else:
            sizes = (4,) if not factored else (2,) if units > 1 or "other" in coagents else (2, 2)
        wanted.append((name, sizes, draw(st.sampled_from([units, 1]))))
        if name == flagged or draw(st.booleans()):
            coagent["execute"] = {"flag": draw(st.sampled_from([{"info": [name, "acts"]}, {"key": "late"}]))}
        if name == masked or draw(st.booleans()):
            coagent["mask"] = draw(st.sampled_from([{"info": [name, "mask"]}, *[{"key": "legal"}] * (sizes == (2,))]))
    for name, coagent in coagents.items():  # those that share a policy are masked alike
        pair = {name: coagent, coagent.get("policy", name): coagents[coagent.get("policy", name)]}
        if any("mask" in each for each in pair.values()):
            for own, each in pair.items():
                each.setdefault("mask", {"info": [own, "mask"]})
    return tuple(wanted)


_LATENCIES = [1, 2, 3, {"low": 0, "high": 2}, {"low": 1, "high": 3}, {"probabilities": [0.3, 0, 0, 0.7]}]


def checksum(inputs):
    """A function for a coagent with two outputs, that reads all its inputs."""
    parts = (part for value in inputs.values() for part in (value.values() if isinstance(value, dict) else [value]))
    return int(sum(np.sum(part) for part in parts)) % 2


def _add_latencies(draw, coagents):
    """Gives one or two coagents a latency, and by chance makes a hidden one a function."""
    for name in draw(st.lists(st.sampled_from(list(coagents)), min_size=1, max_size=2, unique=True)):
        coagents[name] |= {
            "latency": draw(st.sampled_from(_LATENCIES)),
            "concurrency": draw(st.sampled_from([2, 1, 3])),
        }
    last, shared = coagents.get("second", coagents["first"]), any("policy" in each for each in coagents.values())
    if last["output"] == Discrete(2) and not (last["units"] or shared or "mask" in last) and draw(st.booleans()):
        last |= {"function": checksum, "model": None}


def _add_playback(draw, coagents, signals):
    """Gives one coagent a chunk or an expiry, lets others read of it, and perhaps settles a latency ahead."""
    alone = [name for name, own in coagents.items() if name not in [each.get("policy") for each in coagents.values()]]
    alone = [name for name in alone if "policy" not in coagents[name]]
    for own in (own for own in coagents.values() if isinstance(own.get("latency"), dict)):
        own["latency"] = draw(st.sampled_from([own["latency"] | {"per": "episode"}, *[{"key": "late"}] * signals]))
    if not alone:
        return
    name = draw(st.sampled_from(alone))
    own = coagents[name]
    own["max_age"] = draw(st.sampled_from([2, None, 1]))
    if not {"mask", "function"} & own.keys() and own["output"] in (None, Discrete(2)) and not own["units"]:
        own["chunk"] = draw(st.sampled_from([2, 1]))
    for reader in (coagents[other] for other in alone if list(coagents).index(other) >= list(coagents).index(name)):
        sources = [f"{name}@ahead", *[f"{name}@age"] * ("function" in reader and own["execute"] == 1.0)]
        reader["inputs"] = reader["inputs"][:1] + draw(st.lists(st.sampled_from(sources), max_size=1))


@st.composite
def problems(draw, signals=False, latency=False, playback=False):
    """A small random network on a `RandomMDP`, with random logits.

    `signals` adds flags, masks and a duration, and `latency` adds latencies, concurrency and functions. `playback` adds
    chunks, ages, expiry and the latencies that are known ahead.
    """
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
    wanted, duration = (), None
    if signals:
        views, wanted = {"part": View(key="late")}, _add_signals(draw, coagents, factored)
        duration = draw(st.sampled_from([{"info": "elapsed"}, {"key": "late"}]))
    if latency:
        _add_latencies(draw, coagents)
    if playback:
        _add_playback(draw, coagents, signals)
    network = Network(coagents, action, views, substeps=draw(st.sampled_from([1, 2])), duration=duration)
    env, rng = (SignalMDP if signals else RandomMDP)(seed, factored), np.random.default_rng(seed)
    tables = {
        name: rng.normal(size=(blueprint.units,) * (blueprint.units > 1) + blueprint.table_shape)
        for name, blueprint in Wiring(network, env.observation_space, env.action_space).blueprints.items()
    }
    gamma = draw(st.sampled_from([0.8, 0.5, 1.0]))
    return Problem(with_tables(network, tables), tables, gamma, seed, factored, wanted)
