import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.utils.env_checker import data_equivalence

from coagent_rllib import CoagentError, Every
from coagent_rllib.parsing.spaces import pick
from tests.engine.driving import start, step, wire

MIXED = Dict({"grip": Discrete(2), "move": Box(-1, 1, (2,))})
GRIPPED = {"grip": 1, "move": np.float32([0.5, 1])}


@pytest.mark.parametrize(
    ("space", "action", "outputs", "settings", "expected"),
    [
        (Discrete(3, start=-1), "a", {"a": 0}, {}, -1),
        (Discrete(3, start=-1), "a", {"a": 0}, {"output": 3}, -1),
        (Box(-1, 1, (2, 1), np.float64), "a", {"a": [0.5, 7]}, {}, np.array([[0.5], [1]])),
        (Box(-2, 2, (1,)), "a", {"a": 7}, {"output": Box(-1, 1, (1,))}, np.float32([1])),
        (Box(-2, 2, (1,)), "a", {"a": 7}, {"output": {"kind": "box"}}, np.float32([2])),
        (MultiDiscrete([2, 3], start=[0, 5]), ["b", "a"], {"a": 2, "b": 1}, {}, np.array([1, 7])),
        (MultiBinary(2), ["a", "b"], {"a": 0, "b": 1}, {}, np.int8([0, 1])),
        (MultiBinary(2), "a", {"a": [[1], [0]]}, {"units": 2}, np.int8([1, 0])),
        (Box(0, 9, (4,)), ["a", "b"], {"a": [1, 2], "b": [3, 4]}, {}, np.float32([1, 2, 3, 4])),
        (Box(0, 9, (3,)), ["a", "b"], {"a": 1, "b": [3, 4]}, {"output": Box(0, 9, (1,))}, np.float32([1, 3, 4])),
        (Tuple([Discrete(2), Discrete(3)]), "a", {"a": [1, 2]}, {}, (1, 2)),
        (Tuple([Discrete(2), Box(0, 9, (1,))]), ["a", "b"], {"a": 1, "b": 2}, {}, (1, np.float32([2]))),
        (MIXED, {"move": "a", "grip": "b"}, {"a": [0.5, 3], "b": 1}, {}, GRIPPED),
        (MIXED, {"move": ["a", "c"], "grip": "b"}, {"a": 0.5, "b": 1, "c": 3}, {}, GRIPPED),
        (MIXED, ["b", "a", "c"], {"a": 0.5, "b": 1, "c": 3}, {}, GRIPPED),
        (Dict({0: Discrete(2), 1: Discrete(3)}), {1: "a", 0: "b"}, {"a": 2, "b": 1}, {}, {0: 1, 1: 2}),
    ],
)
def test_outputs_are_put_together_into_the_envs_action(space, action, outputs, settings, expected):
    coagents = {name: settings if name == "a" else {} for name in outputs}
    stepper = start(wire(coagents, actions=space, action=action), size=2)
    step(stepper, **outputs)
    taken = pick(space, stepper.action(), 1)
    assert taken in space
    assert data_equivalence(taken, expected)


def test_a_held_action_goes_to_the_env_again():
    stepper, taken = start(wire({"act": {"execute": Every(2, 1), "initial": 3}})), []
    for raw in (0, 1, 2, 0):
        step(stepper, act=raw)
        taken += stepper.action().tolist()
    assert taken == [3, 1, 1, 0]


def test_the_mask_follows_the_inputs_of_the_acting_coagent_alone():
    wiring = wire({"a": {"inputs": ["obs"], "output": 4}, "act": {"inputs": ["obs"]}}, action_mask=True)
    stepper = start(wiring, info={"action_mask": [[True, False, False, True]]})
    assert step(stepper) == {"a": [[1, 0, 0]], "act": [[1, 0, 0, 1, 0, 0, 1]]}
    assert [blueprint.mask_width for blueprint in wiring.blueprints.values()] == [0, 4]


@pytest.mark.parametrize(
    ("info", "message"),
    [({}, "'act': its mask .* is missing"), ({"action_mask": [[1, 0]]}, r"must have 4 value\(s\), but has 2")],
)
def test_a_missing_or_misshapen_mask_is_refused(info, message):
    with pytest.raises(CoagentError, match=message):
        step(start(wire({}, action_mask=True), info=info))
