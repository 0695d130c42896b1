import pickle
import re

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, MultiDiscrete, Text

from coagent_rllib import CoagentError, Network
from tests.engine.driving import wire


def says(*parts):
    return pytest.raises(CoagentError, match=".*".join(map(re.escape, parts)))


@pytest.mark.parametrize(
    ("coagent", "key", "parts"),
    [
        ({"inputs": ["obz"]}, "inputs", ["unknown input 'obz'", "Did you mean 'obs'?"]),
        ({"inputs": ["act@previous"]}, "inputs", ["Did you mean 'act@prev'?"]),
        ({"inputs": ["obs@prev"]}, "inputs", ["unknown input 'obs@prev'"]),
        ({"inputs": ["obs", "obs"]}, "inputs", ["lists 'obs' twice"]),
        ({"inputs": [True]}, "inputs", ["put it in quotes"]),
        ({"imputs": []}, "imputs", ["no key 'imputs'", "Did you mean 'inputs'?"]),
        ({"execute": 1.5}, "execute", ["a number from 0 to 1, but is 1.5"]),
        ({"execute": -0.1}, "execute", ["a number from 0 to 1, but is -0.1"]),
        ({"execute": np.nan}, "execute", ["but is nan"]),
        ({"execute": {}}, "execute", ["needs 'every', 'when' or 'flag'"]),
        ({"execute": {"every": 0}}, "execute", ["every must be a whole number from 1"]),
        ({"execute": {"every": 2, "offset": 2}}, "execute", ["offset must be a whole number from 0 to 1"]),
        ({"execute": {"every": 2, "when": "act"}}, "execute", ["execute with 'every' has no key 'when'"]),
        ({"execute": {"when": "akt"}}, "execute", ["names no coagent", "Did you mean 'act'?"]),
        ({"execute": {"when": "gate", "equals": 2}}, "execute", ["waits for 'gate' to give 2", "Discrete(2)"]),
        ({"execute": {"when": "dial"}}, "execute", ["Name a Discrete coagent"]),
        ({"execute": {"when": "crowd"}}, "execute", ["Give both the same units"]),
        ({"execute_first": 1}, "execute_first", ["true or false"]),
        ({"output": 0}, "output", ["a whole number from 1"]),
        ({"output": Text(3)}, "output", ["cannot put out Text", "Use a Discrete"]),
        ({"output": {"kind": "bx"}}, "output", ["Did you mean 'box'?"]),
        ({"output": {"kind": "box", "low": 1, "high": 0}}, "output", ["not a valid space"]),
        ({"output": {"kind": "box", "high": 1e40}}, "output", ["do not fit float32"]),
        ({"output": {"kind": "box", "low": "inf"}}, "output", ["holds no float32 value"]),
        ({"output": {"kind": "multi_discrete", "sizes": [2], "start": 0.5}}, "output", ["start must be a whole"]),
        ({"initial": 2}, "initial", ["not a value of Discrete(2)"]),
        ({"initial": "unifrom"}, "initial", ["Did you mean 'uniform'?"]),
        ({"initial": 2, "output": Box(0, 1, (1,))}, "initial", ["outside Box"]),
        ({"initial": {"probabilities": [0.5, 0.6]}}, "initial", ["add up to 1"]),
        ({"initial": {"probabilities": [1]}}, "initial", ["lists 1 probabilities", "Discrete(2)"]),
        ({"model": "table"}, "model", ["Did you mean 'tabular'?"]),
        ({"model": {"kind": "linear", "hidden": [8]}}, "model", ["the linear model has no key 'hidden'"]),
        ({"model": {"kind": "tabular", "logits": [0, "inf"]}}, "model", ["must be finite"]),
        ({"model": "tabular", "inputs": ["dial"]}, "model", ["continuous input 'dial'", "Use the linear or mlp"]),
        ({"policy": "gate", "output": 3}, "policy", ["shares policy 'gate'", "Discrete(3) against Discrete(2)"]),
        ({"policy": "gate", "units": 2}, "policy", ["differs in units"]),
        ({"policy": "gate", "model": "linear"}, "policy", ["differs in model", "give each its own policy"]),
        ({"units": 0}, "units", ["a whole number from 1"]),
        ({"execution_cost": "high"}, "execution_cost", ["a number, but is 'high'"]),
    ],
)
def test_a_wrong_coagent_is_refused_when_the_network_is_made(coagent, key, parts):
    others = {"act": {}, "gate": {"output": 2}, "dial": {"output": Box(0, 1)}, "crowd": {"output": 2, "units": 2}}
    with says("coagent 'a': ", *parts) as caught:
        Network({**others, "a": {"output": 2, **coagent}}, "act")
    assert caught.value.path[:3] == ("coagents", "a", key)
    assert caught.value.path[3:4] != (key,)


@pytest.mark.parametrize(
    ("change", "parts"),
    [
        ({"coagents": {}}, ["at least one coagent"]),
        ({"coagents": ["act"]}, ["coagents must be a mapping"]),
        ({"coagents": {"act": {}, "a": {}}}, ["coagent 'a': it has no output", "output: 2"]),
        ({"action": None}, ["action must name the coagent", "act"]),
        ({"action": "akt"}, ["Did you mean 'act'?"]),
        ({"action": ["act", "act"]}, ["lists 'act' twice"]),
        ({"substep": 2}, ["Did you mean 'substeps'?"]),
        ({"substeps": 1.5}, ["substeps must be a whole number"]),
        ({"views": {"v": {}}}, ["view 'v': ", "needs 'indices' or 'key'"]),
        ({"views": {"v": {"function": len}}}, ["both a function and its space"]),
        ({"views": {"v": {"key": "a", "indices": []}}}, ["is empty"]),
    ],
)
def test_a_wrong_network_is_refused(change, parts):
    with says(*parts):
        Network.from_dict({"coagents": {"act": {}}, "action": "act", **change})


@pytest.mark.parametrize(
    ("a", "b", "parts"),
    [
        ({"inputs": ["a"]}, {}, ["a -> a", "'a@prev' in 'a'"]),
        ({"inputs": ["b"]}, {"inputs": ["a"]}, ["a -> b -> a", "'a@prev' in 'b'"]),
        ({"inputs": ["b"]}, {"execute": {"when": "a"}}, ["a -> b -> a", "'b@prev' in 'a'"]),
        ({"execute": {"when": "b"}}, {"execute": {"when": "a"}}, ["a -> b -> a", "other than 'when'"]),
    ],
)
def test_a_cycle_is_shown_with_a_fix_that_applies(a, b, parts):
    with says(*parts):
        Network({"a": a, "b": b}, ["a", "b"])


VECTOR, PAIR = Box(-1, 1, (3,)), {"coagents": {"a": {}, "b": {}}, "action": ["a", "b"]}


@pytest.mark.parametrize(
    ("settings", "parts"),
    [
        ({"coagents": {"act": {"output": 3}}}, ["coagent 'act' puts out Discrete(3)", "Discrete(4)", "Leave 'output'"]),
        ({"coagents": {"act": {"output": Box(0, 1)}}}, ["coagent 'act' puts out Box"]),
        ({"coagents": {"act": {"output": Box(5, 6, (3,))}}, "actions": VECTOR}, ["coagent 'act' puts out Box(5"]),
        ({"coagents": {"act": {"output": 2}}, "actions": VECTOR}, ["['act'] do not fit", "3 component(s)"]),
        ({**PAIR, "actions": VECTOR}, ["['a', 'b'] do not fit", "give outputs that add up"]),
        ({**PAIR, "action": {"x": "a", "y": "b"}, "actions": Dict({"x": VECTOR})}, ["has the keys ['x', 'y']"]),
        ({"coagents": {"act": {"units": 2}}, "actions": MultiDiscrete([2, 3])}, ["unlike parts"]),
        ({"actions": Text(3)}, ["the env's action space: a coagent cannot put out Text"]),
        ({"coagents": {"act": {"initial": 4}}}, ["coagent 'act': initial is 4"]),
        (
            {"coagents": {"act": {"inputs": ["obs"], "model": "tabular"}}, "observations": VECTOR},
            ["coagent 'act': a tabular model cannot read the continuous input 'obs'"],
        ),
        (
            {"coagents": {"act": {"inputs": ["obs"], "model": {"kind": "tabular", "logits": np.zeros((4, 3))}}}},
            ["coagent 'act': logits has the shape (4, 3), but the table has (3, 4)"],
        ),
        (
            {"coagents": {"a": {"output": 4, "inputs": ["obs"], "policy": "act"}}},
            ["coagent 'act': it shares policy 'act' with 'a', but differs in input sizes"],
        ),
        ({"coagents": {"a": {"output": 3, "policy": "act"}}}, ["differs in output"]),
        (
            {"coagents": {"act": {"inputs": ["obs"]}}, "observations": Dict({"mission": Text(3)})},
            ["a Text space under 'mission'", "a view of the other parts"],
        ),
        ({"views": {"v": {"indices": [3]}}, "observations": VECTOR}, ["view 'v': indices [3] reach outside"]),
        ({"views": {"v": {"key": "gaol"}}, "observations": Dict({"goal": VECTOR})}, ["Did you mean 'goal'?"]),
        ({"views": {"v": {"key": "goal"}}}, ["needs a Dict observation"]),
        ({"action_mask": True, "actions": VECTOR}, ["action_mask needs a Discrete action"]),
        ({"action_mask": True, "coagents": {"act": {"execute": 0.5}}}, ["coagent 'act': ", "must always execute"]),
    ],
)
def test_a_network_that_does_not_fit_the_env_is_refused(settings, parts):
    with says(*parts):
        wire(**{"coagents": {}, **settings})


def test_an_error_keeps_its_path_between_processes():
    error = pickle.loads(pickle.dumps(CoagentError("wrong", ("coagents", "a"))))
    assert (str(error), error.path) == ("wrong", ("coagents", "a"))
