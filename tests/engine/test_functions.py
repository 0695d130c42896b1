"""Coagents that are fixed functions."""

import sys

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple

from coagent_rllib import CoagentError, View
from tests.engine.driving import start, step, wire

BOX = Box(-0.1, 0.1, (2,))


def test_it_gets_one_envs_inputs_as_values_of_their_spaces():
    calls, space = [], Dict({"at": Discrete(3, start=4), "seen": Box(0, 255, (2, 2), np.uint8)})
    coagents = {
        "mode": {"output": Discrete(3, start=-1)},
        "cells": {"output": 2, "units": 3},
        "plan": {
            "inputs": ["obs", "eye", "mode", "cells", "plan@prev", "reward@last"],
            "output": MultiDiscrete([4, 5]),
        },
        "act": {"inputs": ["plan"]},
    }
    coagents["plan"] |= {"function": lambda inputs: calls.append(inputs) or [1, 4], "initial": [3, 0]}
    frame = np.full((2, 2), 200, np.uint8)
    stepper = start(wire(coagents, space, views={"eye": View(key="seen")}), 2, {"at": 5, "seen": frame})
    assert step(stepper, mode=0, cells=1)["act"] == [[0, 1, 0, 0, 0, 0, 0, 0, 1]] * 2
    step(stepper)
    expected = {"obs": {"at": 5, "seen": frame}, "eye": frame, "mode": -1, "cells": [1, 1, 1], "reward@last": 0}
    np.testing.assert_equal(calls[1], {**expected, "plan@prev": np.array([3, 0])})
    assert (len(calls), type(calls[0]["mode"]), calls[0]["eye"].dtype) == (4, int, np.uint8)
    assert calls[3]["plan@prev"].tolist() == [1, 4]


def test_a_batched_one_gets_only_the_envs_in_which_it_executes_and_may_change_its_inputs():
    def double(inputs):
        inputs["obs"] *= 2
        return torch.from_numpy(inputs["obs"])

    plan = {"inputs": ["obs"], "output": Box(0, 99, (1,)), "function": double, "batched": True, "execute": 0.5}
    stepper = start(wire({"plan": plan, "twin": plan | {"execute": 1}}, Box(0, 99, (1,))), 20, np.ones(1))
    stepper.observe(np.arange(20.0)[:, None], {})
    step(stepper)
    executed = stepper.executed["plan"][:, 0]
    assert 0 < executed.sum() < 20
    assert stepper.held["plan"].ravel().tolist() == (2 * np.arange(20) * executed).tolist()
    assert stepper.held["twin"].ravel().tolist() == (2 * np.arange(20)).tolist()


@pytest.mark.parametrize(
    ("space", "value", "raw"),
    [
        (BOX, [0.1, -0.1], [0.1, -0.1]),  # as float64, these lie outside the float32 bounds
        (Box(-1, 1, (1,)), 0.5, [0.5]),
        (Discrete(2), np.True_, [1]),
        (Discrete(3, start=5), 6, [1]),
        (Tuple([Discrete(2, start=1), BOX]), (2, [0, 0.05]), [1, 0, 0.05]),
    ],
)
def test_values_of_its_space_are_taken(space, value, raw):
    stepper = start(wire({"plan": {"output": space, "function": lambda inputs: value}}))
    step(stepper)
    assert stepper.held["plan"].ravel() == pytest.approx(raw)


@pytest.mark.parametrize(
    ("space", "value", "batched"),
    [
        *((BOX, value, False) for value in ([0.2, 0], [np.nan, 0], 0.0, [0, 0, 0], None, "up", [[0], [0, 0]])),
        *((Discrete(3), value, False) for value in (3, -1, 0.5, "1", [0, 1])),
        (Box(-np.inf, np.inf, (1,)), [np.inf], False),
        (Box(-np.inf, np.inf, (1,), np.float64), [1e300], False),
        (Tuple([Discrete(2), BOX]), (1,), False),
        (BOX, [0, 0], True),
        (Discrete(3), [0, 0, 0], True),
    ],
)
def test_a_value_outside_its_space_names_the_coagent(space, value, batched):
    stepper = start(wire({"plan": {"output": space, "function": lambda inputs: value, "batched": batched}}), 2)
    with pytest.raises(CoagentError, match=r"coagent 'plan': its function returned .* which is not a (value|batch)"):
        step(stepper)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda inputs: inputs["camera"], "its function raised KeyError: 'camera'. Its inputs were {'obs': 0}"),
        (lambda inputs: sys.exit(0), "its function raised SystemExit"),
        ("no_such_planner:plan", "No module named 'no_such_planner'. Check the spelling"),
        ("tests.networks:checksun", "there is no 'checksun'. Did you mean 'checksum'"),
        ("math:pi", "cannot be called"),
        ("planner.py", "name one as mymodule:name"),
        (3, "function must be a Python function"),
    ],
)
def test_an_error_names_the_coagent(function, message):
    with pytest.raises(CoagentError, match=f"coagent 'plan': .*{message}"):
        step(start(wire({"plan": {"inputs": ["obs"], "output": 2, "function": function}})))


@pytest.mark.parametrize(
    "settings", [{"model": "linear"}, {"policy": "p"}, {"units": 2}, {"mask": {"info": "m"}}, {"reward": {"info": "r"}}]
)
def test_the_keys_of_a_learner_are_refused(settings):
    with pytest.raises(
        CoagentError, match=f"'plan': it is a function, which learns nothing, so {next(iter(settings))}"
    ):
        wire({"plan": {"output": 2, "function": len, **settings}})


@pytest.mark.parametrize(
    ("coagents", "message"),
    [
        ({"act": {"batched": True}}, "batched says how a function is called, but it has none"),
        (
            {"gate": {"output": 2, "function": len}, "act": {"execute": {"when": "gate"}, "execution_budget": 0.1}},
            "needs a learned gate, but 'gate' is a function",
        ),
    ],
)
def test_what_cannot_work_is_refused(coagents, message):
    with pytest.raises(CoagentError, match=message):
        wire(coagents)
