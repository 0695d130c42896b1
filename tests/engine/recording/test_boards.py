"""Frames stay bytes in a rollout, and the update is the one that float32 boards give."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete

from coagent_rllib import Coagent, Network, When
from coagent_rllib.engine.recording import boards
from coagent_rllib.learning.update import projection
from coagent_rllib.network.layout.wiring import Wiring
from tests.configs import small, train_once

FRAME = Box(0, 255, (24, 24, 2), np.uint8)


class Cameras(gym.Env):
    """Has two frames with a vector between them."""

    observation_space, action_space = Dict(a=FRAME, b=Box(-1, 1, (3,)), c=FRAME), Discrete(2)

    def __init__(self, config=None):
        self.observation_space.seed(0)

    def reset(self, *, seed=None, options=None):
        self.clock = 0
        return self.observation_space.sample(), {}

    def step(self, action):
        self.clock += 1
        return self.observation_space.sample(), float(action), False, self.clock == 5, {}


def network():
    model = {"hidden": [4]}
    coagents = {
        "gate": Coagent(["obs"], 2, model=model),
        "left": Coagent(["a", "b", "c"], 3, model=model, policy="eyes"),
        "right": Coagent(["c", "b", "a"], 3, model=model, policy="eyes"),
        "act": Coagent(["obs", "left", "right"], None, When("gate"), model=model, execution_budget=0.4),
    }
    return Network(coagents, "act", views={key: {"key": key} for key in "abc"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "settings"),
    [
        ("vector", {"normalize_observations": True, "max_kl": 1e-4}),
        ("vector", {"critic": "local", "credit": "hindsight"}),
        ("turns", {}),
    ],
)
def test_packed_boards_give_the_update_of_plain_ones(build, monkeypatch, sampler, settings):
    monkeypatch.setattr(projection, "SETTLED", 0)
    monkeypatch.setattr(boards, "AT_ONCE", 2**14)  # seven rows
    config = small(Cameras, network(), sampler, optimizer={"type": "sgd"}, lr=0.01, num_epochs=1, **settings)
    packed, (rollout,) = train_once(build(config))
    assert (rollout.board.pixels.dtype, rollout.board.pixels.shape[2]) == (np.uint8, 2 * 24 * 24 * 2)  # views add none
    for module in (boards,):
        monkeypatch.setattr(module, "WIDE", 10**9)
    plain, (reference,) = train_once(build(config))
    np.testing.assert_array_equal(rollout.board[:], reference.board)
    assert np.abs(plain["act"]).max() > 1e-4
    for name, move in plain.items():
        np.testing.assert_allclose(packed[name], move, atol=1e-7 + 2e-3 * np.abs(move).max())


def test_values_that_are_no_bytes_are_kept_too():
    stored = boards.blank_boards(Wiring(network(), Cameras.observation_space, Discrete(2)), (2, 1))
    given = np.random.default_rng(0).normal(size=stored.shape).astype(np.float32)
    given[0] = np.float32(7) / 255
    stored[0], stored[1] = given
    np.testing.assert_allclose(stored[:], given, rtol=1e-6)
