"""Whatever describes a network, the result is one that works or a CoagentError. Warnings count as failures."""

import copy
import json
import os
import warnings

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple
from hypothesis import HealthCheck, event, given, settings
from hypothesis import strategies as st

from coagent_rllib import CoagentError, Network, architectures
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing.space_data import space_from_data, space_to_data
from coagent_rllib.parsing.spaces import pick
from tests.engine.driving import start, step
from tests.network.test_round_trips import EVERYTHING

seeded = settings(
    max_examples=int(os.environ.get("PARSER_EXAMPLES", 400)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

VECTOR = Box(-1, 1, (3,))
SPLIT = {
    "coagents": {
        "a": {"inputs": ["v"], "policy": "p", "initial": 1, "model": "tabular"},
        "b": {"inputs": ["v"], "policy": "p", "execute": {"when": "a"}, "model": "tabular"},
        "c": {"inputs": ["bits"], "units": 3, "initial": 0.5, "execute": 0.5},
        "bits": {"output": {"kind": "multi_binary", "size": 2}, "inputs": ["pair@prev"]},
        "pair": {"output": {"kind": "multi_discrete", "sizes": [2, 3], "start": [0, 1]}, "initial": [1, 1]},
    },
    "action": {"x": ["a", "b"], "y": "c"},
    "views": {"v": {"indices": [0]}},
}
# Each with the observation and action spaces that it fits.
VALID = [
    (EVERYTHING, Dict({"position": VECTOR}), Discrete(4)),
    (SPLIT, Tuple([Discrete(3), VECTOR]), Dict({"x": MultiDiscrete([2, 2]), "y": VECTOR})),
]
ARCHITECTURES = [
    {"architecture": "option_critic", "options": 2, "execution_cost": 0.1, "model": "tabular"},
    {"architecture": "hierarchical_option_critic", "options": [2, 3]},
    {"architecture": "multi_rate", "periods": [4, 2], "goals": 2},
    {"architecture": "recurrent_memory", "states": 3},
    {"architecture": "factored_actions", "dimensions": 2, "execute": {"every": 2}},
    {"architecture": "stochastic_mlp", "layers": [3, 2], "execute": 0.5},
]
VALID = 6 * VALID + [(description, Discrete(3), MultiDiscrete([2, 2])) for description in ARCHITECTURES]
SPACES = [
    space_to_data(space)
    for space in (VECTOR, Box(0, 9, (2,), int), Discrete(2, start=1, dtype=np.int8), MultiDiscrete([2]), *VALID[1][1:])
]


def places(data, path=()):
    """The path to every part of nested data, with that part."""
    yield path, data
    if isinstance(data, dict | list):
        for key, inner in data.items() if isinstance(data, dict) else enumerate(data):
            yield from places(inner, (*path, key))


KNOWN = list(places([EVERYTHING, SPLIT, ARCHITECTURES, SPACES]))
WORDS = sorted({word for path, part in KNOWN for word in (*path, part) if isinstance(word, str)})
EDGES = [0, -1, 1, 2, 0.5, 2**63, -(2**63), 10**400, 1e308, -1e308, 1e39, np.inf, -np.inf, np.nan, "", "nan", "1e999"]
keys = st.sampled_from(WORDS) | st.sampled_from([None, True, 1, 1.5]) | st.text(max_size=3)
scalars = st.sampled_from(EDGES) | keys | st.integers(-3, 9) | st.floats(-9, 9) | st.floats(min_value=1e9)
anything = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3), max_leaves=6
)
parts = st.one_of(st.sampled_from(EDGES), anything, st.sampled_from([part for _, part in KNOWN]))


@st.composite
def mutated(draw, original):
    """A copy with one part replaced, removed or added."""
    holder = [copy.deepcopy(original)]
    *path, key = draw(st.sampled_from([path for path, _ in places(holder)][:0:-1]))
    parent = holder
    for inner in path:
        parent = parent[inner]
    change = draw(st.sampled_from(["replace", "replace", "remove", "add"])) if path else "replace"
    if change == "remove":
        del parent[key]
    elif change == "add" and isinstance(parent, list):
        parent.append(draw(parts))
    else:
        parent[draw(keys) if change == "add" else key] = draw(parts)
    return holder[0]


def works(description, observations, actions):
    """False if it is refused. Otherwise it must survive JSON, and step to an action that the env takes."""
    with warnings.catch_warnings(action="error"):
        try:
            network = architectures.resolve(description)
            wiring = Wiring(network, observations, actions)
        except CoagentError as error:
            message, path = str(error), error.path
        else:
            assert Network.from_dict(json.loads(json.dumps(network.to_dict(), allow_nan=False))) == network
            observations.seed(0)
            stepper = start(wiring, 1, observations.sample(), {"action_mask": np.ones((1, 4))})
            step(stepper)
            assert pick(actions, stepper.action(), 0) in actions
            assert np.isfinite(stepper.board).all()
            return True
    assert 0 < len(message) < 2000
    assert all(isinstance(key, str) for key in path)
    return False


def test_the_originals_work():
    assert all(works(*original) for original in VALID)


@pytest.mark.slow
@seeded
@given(anything | st.fixed_dictionaries({"coagents": st.fixed_dictionaries({"a": anything}), "action": st.just("a")}))
def test_arbitrary_data(data):
    event(works(data, Discrete(3), Discrete(4)))


@pytest.mark.slow
@settings(seeded, max_examples=4 * seeded.max_examples)
@given(st.sampled_from(VALID), st.data())
def test_a_valid_network_with_one_part_changed(original, data):
    event(works(data.draw(mutated(original[0])), *original[1:]))


@seeded
@given(st.sampled_from(SPACES).flatmap(mutated))
def test_a_valid_space_with_one_part_changed(data):
    with warnings.catch_warnings(action="error"):
        try:
            space = space_from_data(data, "space")
        except CoagentError:
            return
        assert space_to_data(space_from_data(space_to_data(space), "space")) == space_to_data(space)
    event(works({"coagents": {"a": {"output": data, "execute": 0.5}, "act": {}}, "action": "act"}, VECTOR, VECTOR))
    event(works({"coagents": {"act": {}}, "action": "act"}, VECTOR, space))
