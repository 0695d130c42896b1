"""Coagents that share a policy run as one batch, with the result of running one by one."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete

from coagent_rllib import CoagentError, architectures
from coagent_rllib.engine.groups import GroupedStepper, grouped
from coagent_rllib.engine.stepper import Stepper
from coagent_rllib.network.layout.wiring import Wiring
from tests.engine.driving import wire

AGENTS, ENVS = list(range(12)), 3


def team(action, **settings):
    spaces = (Dict([(agent, space) for agent in AGENTS]) for space in (Box(-1, 1, (2,)), action))
    return Wiring(architectures.team(AGENTS, shared=True, **settings), *spaces)


def infos(rng):
    def own():
        return {"acts": bool(rng.random() < 0.6), "action_mask": np.int8(np.arange(3) != rng.integers(3))}

    return [{agent: own() for agent in AGENTS} for _ in range(ENVS)]


@pytest.mark.parametrize(
    ("action", "settings"), [(Discrete(3), {"masks": True, "ids": True}), (Discrete(2), {}), (Box(-0.5, 0.5, (2,)), {})]
)
def test_a_group_does_what_its_members_would_in_one_call(action, settings):
    wiring, rng, calls = team(action, **settings), np.random.default_rng(0), []

    def choose(node, inputs, state, rows):
        calls.append(len(inputs))
        mix = inputs @ np.linspace(1, 2, inputs.shape[1])
        return ((mix * 7 % 2 // 1)[:, None] if node.output.sizes else inputs[:, :2])[:, None], state

    together, apart = (kind(wiring, ENVS, np.random.default_rng(1)) for kind in (GroupedStepper, Stepper))
    together.restart(), apart.restart()
    for _ in range(6):
        seen = {agent: rng.uniform(-1, 1, (ENVS, 2)) for agent in AGENTS}, infos(rng)
        together.observe(*seen), apart.observe(*seen)
        calls.clear()
        together.decide(choose)
        assert calls == [sum(own["acts"] for info in seen[1] for own in info.values())]
        apart.decide(choose)
        for part in ("board", "held", "executed"):
            np.testing.assert_equal(getattr(together, part), getattr(apart, part))
        np.testing.assert_equal(together.action(), apart.action())


def test_only_those_that_do_not_wait_for_each_other_are_grouped():
    def like(*inputs, **more):
        return {"inputs": list(inputs), "output": 3, "policy": "p", **more}

    coagents = {"a": like("obs"), "x": {"output": 3}, "b": like("a@prev"), "c": like("x"), "d": like("a")}
    wiring = wire(coagents | {"e": like("obs", execute=0.5), "f": like("d")})
    names = [[member.name for member in getattr(turn, "members", [turn])] for turn in grouped(wiring)]
    assert names == [["a", "b"], ["x"], ["c", "d"], ["e"], ["f"], ["act"]]


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ({"action_mask": [1, 1, 1]}, "flag .* is missing"),
        ({"acts": True, "action_mask": [0, 0, 0]}, "mask .* allows nothing"),
    ],
)
def test_a_fault_in_a_group_names_its_coagent(own, words):
    stepper, given = GroupedStepper(team(Discrete(3), masks=True), ENVS, None), infos(np.random.default_rng(0))
    given[1][7] = own
    stepper.observe({agent: np.zeros((ENVS, 2)) for agent in AGENTS}, given)
    with pytest.raises(CoagentError, match=f"coagent '7': its {words}"):
        stepper.decide(None)
