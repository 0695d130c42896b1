"""A task is learned in any units, or a warning names the setting."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from torch import nn

from coagent_rllib import Coagent, CoagentPolicy, Network
from coagent_rllib.learning.models import ModelOptions, build_models
from coagent_rllib.network.layout.wiring import Wiring
from tests.configs import small
from tests.rllib.building import built, heard

SAME, LARGE, SMALL = (0, 1), (1000, 1000), (1, 0.001)  # a shift and a scale
ANY = Box(-np.inf, np.inf, (1,))


class Room(gym.Env):
    """The right action is half of the observation, each in units of its own. A constant one misses by 0.25."""

    observation_space = ANY

    def __init__(self, config):
        self.seen, self.paid, self.acts = (config.get(key, SAME) for key in ("observation", "reward", "action"))
        self.action_space = Box(self.acts[0] - self.acts[1], self.acts[0] + self.acts[1], (1,))

    def shown(self):
        self.warmth = self.np_random.uniform(-1, 1)
        return np.float32([self.seen[0] + self.seen[1] * self.warmth])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.now = 0
        return self.shown(), {}

    def step(self, action):
        self.miss = abs((float(action[0]) - self.acts[0]) / self.acts[1] - self.warmth / 2)
        self.now += 1
        return self.shown(), self.paid[0] - self.paid[1] * self.miss, False, self.now == 4, {}


def network(function=None):
    if function is None:
        return Network({"act": Coagent(["obs", "act@prev"], model={"hidden": [16]})}, "act")
    gauge = Coagent(["obs"], ANY, function=lambda inputs: function[0] + function[1] * inputs["obs"], batched=True)
    return Network({"gauge": gauge, "act": Coagent(["gauge"], model={"hidden": [16]})}, "act")


def config_for(units, model=None, **settings):
    sizes = {"train_batch_size_per_learner": 512, "minibatch_size": 128, "num_envs_per_env_runner": 16, "num_epochs": 4}
    chosen = network(units.get("function")) if model is None else Network({"act": Coagent(["obs"], model=model)}, "act")
    return small(Room, chosen, env_config=units, **{"gamma": 0.5, "lr": 5e-3} | sizes | settings)


def miss(units):
    with built(config_for(units, normalize_observations=True)) as algorithm:
        for _ in range(12):
            algorithm.train()
        policy, env, misses = CoagentPolicy.from_algorithm(algorithm), Room(units), []
    for seed in range(100):
        policy.reset()
        env.step(policy.act(env.reset(seed=seed)[0], greedy=True))
        misses.append(env.miss)
    return np.mean(misses)


@pytest.mark.slow
@pytest.mark.parametrize("change", [SAME, LARGE, SMALL], ids=str)
@pytest.mark.parametrize("what", ["observation", "function", "reward", "action"])
def test_it_is_learned_in_any_units(what, change):
    assert miss({what: change if (what, change) != ("reward", SMALL) else (0.001, 0.001)}) < 0.12


def warnings_of(config):
    with heard() as said, built(config) as algorithm:
        algorithm.train()
    return " ".join(said)


@pytest.mark.parametrize("change", [LARGE, SMALL], ids=str)
@pytest.mark.parametrize("what", ["observation", "function"])
def test_without_normalising_the_setting_is_named(what, change):
    assert "Turn on normalize_observations" in warnings_of(config_for({what: change}))
    assert not warnings_of(config_for({what: change}, normalize_observations=True))
    assert not warnings_of(config_for({what: SAME}))


def test_rewards_that_hardly_differ_are_pointed_out():
    assert "the rewards are 999 ± " in warnings_of(config_for({"reward": (1000, 1)}))


TRAINED = nn.Sequential(nn.Linear(1, 4), nn.Linear(4, 2))


@pytest.mark.parametrize(
    ("model", "warns"),
    [(TRAINED, True), (lambda n, k: copy.deepcopy(TRAINED), True), (lambda n, k: nn.Linear(n, k), False)],
    ids=["instance", "loaded by a function", "new"],
)
def test_a_module_that_comes_with_weights_is_not_rescaled_in_silence(model, warns):
    assert ("comes with weights" in warnings_of(config_for({}, model, normalize_observations=True))) == warns
    assert not warnings_of(config_for({}, model))


@pytest.mark.parametrize("inputs", [["gauge"], ["gauge", "obs"]])
def test_weights_of_an_earlier_release_go_on_reading_a_function_unscaled(inputs):
    described = Network({"gauge": Coagent([], ANY, function=print), "act": Coagent(inputs, model="linear")}, "act")
    wiring = Wiring(described, ANY, Discrete(2))
    model = build_models(wiring, ModelOptions(normalize_observations=True))["act"]
    model.standardiser.add_samples(np.float32([[100, 100], [300, 300]])[:, : len(inputs)])
    rows = torch.full((1, len(inputs)), 300.0)
    assert model.standardiser(rows).tolist() == [[1] * len(inputs)]
    lacked = "standardiser.version" if "obs" in inputs else "standardiser."
    model.load_state_dict({key: value for key, value in model.state_dict().items() if not key.startswith(lacked)})
    assert model.standardiser(rows).tolist() == [[300, 1][: len(inputs)]]
