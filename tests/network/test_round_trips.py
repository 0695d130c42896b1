import copy
import json
import pickle

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text, Tuple

from coagent_rllib import Coagent, Every, Network, View, When
from coagent_rllib.parsing.space_data import space_from_data, space_to_data
from tests.engine.driving import wire

EVERYTHING = {
    "coagents": {
        "gate": {"inputs": ["near", "goal@prev"], "output": 2, "execute": 0.5, "model": "linear"},
        "goal": {
            "inputs": [],
            "output": {"kind": "discrete", "size": 2, "start": 1},
            "execute": {"when": "gate", "equals": 0},
            "initial": {"probabilities": [0.25, 0.75]},
            "execute_first": True,
            "model": {"kind": "tabular", "logits": [0.5, -1.0]},
            "execution_cost": 0.1,
        },
        "dials": {
            "inputs": ["obs"],
            "output": {"kind": "box", "low": "-inf", "high": [1.0, "inf"], "shape": [2], "dtype": "float32"},
            "execute": {"every": 4, "offset": 1},
            "initial": [0.5, 2.0],
            "model": {"kind": "mlp", "hidden": [8], "activation": "relu"},
            "policy": "tuner",
            "units": 3,
        },
        "act": {"inputs": ["goal", "dials"]},
    },
    "action": ["act"],
    "views": {"near": {"key": "position", "indices": [0]}},
    "substeps": 2,
    "action_mask": True,
}


def through_json(data):
    return json.loads(json.dumps(data, allow_nan=False))


def test_a_description_comes_back_as_it_was_written():
    assert through_json(Network.from_dict(EVERYTHING).to_dict()) == EVERYTHING


def test_python_and_plain_data_describe_the_same_network():
    coagents = {
        "gate": Coagent(["near", "goal@prev"], Discrete(2), 0.5, model="linear"),
        "goal": Coagent(
            **EVERYTHING["coagents"]["goal"] | {"output": Discrete(2, start=1), "execute": When("gate", 0)}
        ),
        "dials": Coagent(
            **EVERYTHING["coagents"]["dials"]
            | {"output": Box(-np.inf, np.float32([1, np.inf])), "execute": Every(4, offset=1)}
        ),
        "act": Coagent(inputs=("goal", "dials")),
    }
    network = Network(coagents, ["act"], {"near": View([0], "position")}, substeps=2, action_mask=True)
    assert network == Network.from_dict(EVERYTHING)
    assert hash(network) == hash(Network.from_dict(EVERYTHING))
    assert network != Network.from_dict({**EVERYTHING, "substeps": 3})


def test_values_may_be_written_loosely():
    loose = {"inputs": "obs", "output": "4", "execute": "5e-1", "execute_first": "Yes", "units": 1e1, "policy": None}
    clean = {"inputs": ["obs"], "output": 4, "execute": 0.5, "execute_first": True, "units": 10}
    assert Network({"a": loose | {"model": {"kind": "MLP", "hidden": None}}}, "a") == Network({"a": clean}, "a")


def test_a_network_with_functions_can_be_pickled():
    network = Network({"act": Coagent(["size"], execute=max, model=dict)}, "act", {"size": (abs, Discrete(3))})
    for original in (network, Network.from_dict(EVERYTHING)):
        assert pickle.loads(pickle.dumps(original)) == original


def test_a_wiring_can_be_pickled():
    wiring = wire({"a": {"output": 3}, "act": {"inputs": ["a", "obs"]}})
    assert pickle.loads(pickle.dumps(wiring)).nodes["act"].columns.tolist() == [3, 4, 5, 0, 1, 2]


@pytest.mark.parametrize(
    "change",
    [
        lambda network: setattr(network, "substeps", 3),
        lambda network: delattr(network, "substeps"),
        lambda network: network.coagents.pop("act"),
        lambda network: network.views.clear(),
        lambda network: network.coagents["act"].inputs.append("obs"),
        lambda network: setattr(network.coagents["act"], "units", 2),
        lambda network: setattr(network.coagents["dials"].execute, "every", 2),
        lambda network: network.coagents["goal"].model.logits.fill(0),
        lambda network: network.coagents["dials"].initial.value.fill(0),
    ],
)
def test_a_network_cannot_be_changed(change):
    with pytest.raises((AttributeError, ValueError), match=r"immutable|no attribute|cannot assign|read-only"):
        change(Network.from_dict(EVERYTHING))


def test_a_network_shares_nothing_with_what_went_in_or_came_out():
    given, space = copy.deepcopy(EVERYTHING), Box(-np.inf, np.float32([1, np.inf]))
    given["coagents"]["dials"]["output"] = space
    network = Network.from_dict(given)
    space.high[0] = 5
    for data in (given, network.to_dict()):
        data["action"].append("gate")
        data["coagents"]["goal"]["model"]["logits"][0] = 9
        data["coagents"]["act"]["inputs"].clear()
    assert network.to_dict() == EVERYTHING


@pytest.mark.parametrize(
    "space",
    [
        Discrete(3),
        Discrete(10**9),
        Discrete(3, start=-2, dtype=np.int32),
        MultiDiscrete([[2, 3], [4, 5]], np.uint8, start=[[0, 1], [2, 3]]),
        MultiBinary(3),
        MultiBinary([3]),
        MultiBinary([2, 3]),
        Box(-np.inf, np.inf, (2, 3)),
        Box(np.float32([-np.inf, 0.1]), np.float32([np.finfo(np.float32).max, np.inf])),
        Box(0.1, 0.3, (), np.float64),
        Box(0, 255, (8, 8, 3), np.uint8),
        Box(-np.inf, np.inf, (2,), np.int64),
        Box(0, np.iinfo(np.uint64).max, (1,), np.uint64),
        Box(0, 1, (2,), bool),
        Dict([("z", Tuple([Discrete(2), Box(0, 1)])), ("a", Dict({1: MultiBinary(1)}))]),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error")
def test_a_space_survives_json(space):
    restored = space_from_data(through_json(space_to_data(space)), "space")
    assert restored == space
    assert repr(restored) == repr(space)  # equality overlooks the order of keys and small changes in bounds


def test_a_space_that_no_model_reads_keeps_its_place():
    restored = space_from_data(through_json(space_to_data(Dict({"mission": Text(5), "n": Discrete(2)}))), "space")
    assert (list(restored), restored["n"]) == (["mission", "n"], Discrete(2))
