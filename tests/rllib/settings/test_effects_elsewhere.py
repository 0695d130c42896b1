"""Settings whose effect lies outside the plugin: in a stored policy, a budget, the env or a stock baseline."""

import numpy as np
import pytest
import torch

from coagent_rllib import Coagent, CoagentPolicy, Network, When
from coagent_rllib.learning.models import build_models
from coagent_rllib.network.layout.wiring import Wiring
from tests.configs import small, toy
from tests.rllib.building import built, trained
from tests.rllib.test_user_modules import PICTURE, Scene, alone, options_of, sample


def test_a_stored_policy_keeps_its_convolutions_and_head(tmp_path):
    given = {"conv_filters": [[4, [3, 2], 2, "valid"]], "conv_activation": "tanh", "fcnet_activation": None}
    options = options_of(**given, head_fcnet_hiddens=[3], head_fcnet_activation="GELU")
    wiring, columns = Wiring(alone("mlp"), PICTURE, Scene.action_space), sample(PICTURE)[1]
    models = build_models(wiring, options)
    CoagentPolicy(wiring, models).save(tmp_path)
    assert torch.equal(CoagentPolicy.load(tmp_path).models["act"](columns), models["act"](columns))


def test_a_budgets_price_goes_by_the_clipped_reward():
    act = Coagent(["obs"], execute=When("gate"), execute_first=True, execution_budget=0.1, model="linear")
    network = Network({"gate": Coagent(["obs"], 2, model="linear"), "act": act}, action="act")

    def price(pay):
        with built(small(toy("Script"), network, env_config={"rewards": [pay] * 30}, clip_rewards=True)) as algorithm:
            return [algorithm.train() for _ in range(3)][-1]["learners"]["__all_modules__"]["execution_price"]["act"]

    assert price(1e-4) == pytest.approx(price(1))
    assert price(1) > 0


def test_a_time_limit_of_none_is_the_envs_own():
    assert np.array_equal(trained(small(env_config={"max_episode_steps": None})), trained(small()))


def test_a_stock_baseline_says_what_it_cannot_follow(coagent):
    config = (
        "{train_batch_size_per_learner: 64, clip_param: [[0, 0.2], [99, 0]], model_config: {head_fcnet_hiddens: [4]}}"
    )
    settings = ["algorithm=ippo", "stop={env_steps: 1}", f"config={config}"]
    said = " ".join(coagent("train", "gridworld-paper", *(f"--set={setting}" for setting in settings)).err.split())
    assert "no schedule for clip_param" in said
    assert "do not get head_fcnet_hiddens" in said
