"""A uint8 grid of small codes is learned like any other, and an image is read as it always was."""

import gymnasium as gym
import numpy as np
import pytest
import safetensors.torch
import torch
from gymnasium.spaces import Box, Discrete

from coagent_rllib import Coagent, CoagentPolicy, Network
from coagent_rllib.learning.models import build_models
from coagent_rllib.network.layout.wiring import Wiring
from tests.configs import mean_return, small

FLAT = Network({"act": Coagent(["obs"], model={"hidden": [16]})}, "act")


class Lamp(gym.Env):
    """One cell of a grid holds the code 2, and the action must name its column. The grid is declared up to 255."""

    action_space = Discrete(4)

    def __init__(self, config):
        self.observation_space = Box(0, 255, (4, 4), config["dtype"])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        grid, (row, self.column) = np.zeros((4, 4), self.observation_space.dtype), self.np_random.integers(4, size=2)
        grid[row, self.column] = 2
        return grid, {}

    def step(self, action):
        return np.zeros((4, 4), self.observation_space.dtype), float(action == self.column), True, False, {}


@pytest.mark.slow
def test_small_codes_are_learned_as_well_in_uint8(build, tmp_path):
    found = {}
    for dtype in ("int16", "uint8"):
        algorithm = build(small(Lamp, FLAT, env_config={"dtype": dtype}, train_batch_size_per_learner=256, lr=0.005))
        found[dtype] = [mean_return(algorithm.train()) for _ in range(12)][-1]
    assert min(found.values()) > 0.25 + 10 * 0.05  # by chance 0.25, with a standard error of 0.05 at most
    assert found["uint8"] > found["int16"] - 3 * 0.07
    algorithm.save_to_path(tmp_path)
    policy, env = CoagentPolicy.load(tmp_path), Lamp({"dtype": "uint8"})
    assert np.mean([env.step(policy.act(env.reset(seed=seed)[0], greedy=True))[1] for seed in range(40)]) > 0.9


def grid_policy(model="mlp"):
    wiring = Wiring(Network({"act": Coagent(["obs"], model=model)}, "act"), Box(0, 255, (2, 2), np.uint8), Discrete(3))
    return CoagentPolicy(wiring, build_models(wiring))


@pytest.mark.parametrize(("largest", "divisors"), [([0, 1, 10, 3], [255, 1, 15, 15]), ([130, 1], [255, 255])])
def test_the_range_grows_with_what_is_seen(largest, divisors):
    scaler = grid_policy().models["act"].standardiser
    for value, divisor in zip(largest, divisors, strict=True):
        scaler.add_samples(np.float32([[0, value, 0, 0]]) / 255)
        assert scaler(torch.full((1, 4), 1 / 255))[0, 0].item() == pytest.approx(1 / divisor)


def test_weights_from_before_the_range_go_on_reading_by_255(tmp_path):
    grid_policy().save(tmp_path)
    tensors = safetensors.torch.load_file(tmp_path / "weights.safetensors")
    released = {key: tensor for key, tensor in tensors.items() if "standardiser" not in key}
    assert len(released) < len(tensors)
    safetensors.torch.save_file(released, tmp_path / "weights.safetensors")
    scaler = CoagentPolicy.load(tmp_path).models["act"].standardiser
    scaler.add_samples(np.float32([[0, 1, 0, 0]]) / 255)
    assert scaler.range.item() == 255


def test_so_does_a_checkpoint_from_before_it(build):
    algorithm = build(small(Lamp, FLAT, env_config={"dtype": "uint8"}))
    weights = algorithm.learner_group.get_weights()
    algorithm.set_weights({m: {k: v for k, v in own.items() if "standardiser" not in k} for m, own in weights.items()})
    algorithm.train()
    assert CoagentPolicy.from_algorithm(algorithm).models["act"].standardiser.range.item() == 255


def test_a_users_module_gets_its_inputs_as_it_did():
    assert grid_policy(torch.nn.Linear).models["act"].standardiser is None
