"""An env's method `action_masks()` is its mask, with no wrapper."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Dict, Discrete

from coagent_rllib import Coagent, Network, architectures
from coagent_rllib.errors import CoagentWarning
from tests.configs import mean_return, small
from tests.rllib.building import built

MASKED = Network({"act": Coagent(model="linear")}, "act", action_mask=True)


class Doors(gym.Env):
    """One door of three is open, and pays 1."""

    observation_space, action_space = Discrete(1), Discrete(3)

    def __init__(self, config=None):
        pass

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.now, self.open = 0, self.np_random.integers(3)
        return 0, {}

    def action_masks(self):
        return [door == self.open for door in range(3)]

    def step(self, action):
        paid, self.open, self.now = float(action == self.open), self.np_random.integers(3), self.now + 1
        return 0, paid, self.now == 4, False, {}


class TeamDoors(Doors):
    observation_space, action_space = Dict(a=Discrete(1)), Dict(a=Discrete(3))

    def reset(self, **arguments):
        return {"a": super().reset(**arguments)[0]}, {}

    def action_masks(self):
        return {"a": np.array(super().action_masks())}

    def step(self, action):
        _, paid, *rest = super().step(action["a"])
        return {"a": 0}, {"a": paid}, *rest


class Batched(gym.vector.SyncVectorEnv):
    def __init__(self, config):
        super().__init__([Doors] * 4)


@pytest.mark.parametrize(
    ("env", "network", "sampler"),
    [
        (Doors, MASKED, "vector"),
        (Doors, MASKED, "turns"),
        (Batched, MASKED, "vector"),
        (TeamDoors, architectures.team(["a"], masks=True), "vector"),
    ],
)
def test_only_legal_actions_are_drawn(env, network, sampler):
    with built(small(env, network, sampler)) as algorithm:
        assert mean_return(algorithm.train()) == 4


def test_it_holds_in_evaluation_too(coagent):
    data = {"env": "tests.simulators.test_action_masks:Doors", "network": MASKED.to_dict(), "stop": {"env_steps": 1}}
    Path("e.yaml").write_text(json.dumps(data | {"config": {"train_batch_size_per_learner": 64}}))
    coagent("train", "e.yaml", "--out", "run")
    assert coagent("evaluate", "run", "--json").json["return"] == 4


def test_a_network_that_ignores_it_is_warned():
    with pytest.warns(CoagentWarning, match="reads no mask.*action_mask: true"), built(small(Doors)) as algorithm:
        assert mean_return(algorithm.train()) < 3
