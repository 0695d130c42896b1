"""Boxes of integers, and Boxes with one bound."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network
from coagent_rllib.learning.models import build_models
from coagent_rllib.network.layout.wiring import Wiring
from tests.policy.test_export import Exported, policy_of

WHOLE = [
    Box(0, 20, (2,), np.int64),
    Box(np.int32([-3, 1000]), np.int32([3, 9000]), dtype=np.int32),
    Box(0, 255, (1,), np.uint8),
    Box(0, np.inf, (2,), np.int64),
    Dict(gear=Discrete(2), order=Box(0, 9, (1,), np.int64)),
]
FLAT = Network({"act": Coagent(["obs", "act@prev"])}, "act")
SEEN = np.float32([0.5, -1, 2, 0])


@pytest.mark.parametrize("space", WHOLE, ids=str)
def test_whole_actions_lie_in_their_space_and_are_alike_in_a_file_and_in_onnx(space, tmp_path):
    policy_of(FLAT, action_space=space).save(tmp_path)
    policy = CoagentPolicy.load(tmp_path)
    drawn = [policy.act(SEEN) for _ in range(50)]
    assert all(map(space.contains, drawn))
    assert len(set(map(str, drawn))) > 2
    if isinstance(space, Box):
        policy.reset()
        exported = Exported(policy, tmp_path)
        feed = exported.zeros(1) | {"observation": SEEN[None], "greedy": np.ones(1, bool)}
        assert exported(feed)["action"][0].tolist() == policy.act(SEEN, greedy=True).tolist()


def test_a_function_must_give_whole_numbers_for_one():
    network = Network({"hint": Coagent([], WHOLE[0], function=lambda _: [1, 2.5]), "act": Coagent(["hint"])}, "act")
    with pytest.raises(CoagentError, match=r"returned \[1, 2.5\]"):
        policy_of(network).act(SEEN)


@pytest.mark.parametrize("model", ["mlp", "linear", "gru", "tabular"])
def test_an_untrained_gaussian_lies_inside_its_bounds(model):
    space = Box(np.float32([0, 1000, -np.inf, -np.inf, 50]), np.float32([np.inf, np.inf, -30, np.inf, 60]))
    torch.manual_seed(0)
    wiring = Wiring(Network({"act": Coagent(["obs"], model=model)}, "act"), Discrete(2), space)
    assert CoagentPolicy(wiring, build_models(wiring)).act(0, greedy=True) == pytest.approx(
        [1, 1001, -31, 0, 55], abs=0.3
    )
