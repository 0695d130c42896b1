"""A setting's value reaches its user in every form that RLlib, torch or our docs allow."""

import csv
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network, comdp
from tests.configs import small
from tests.rllib.building import built, trained

MADE = []


def noting(mode="on", level="0", count: int = 0, **more):
    MADE.append((mode, level, count, more))
    return gym.make("CartPole-v1", max_episode_steps=5)


def paying(reward):
    class Paying(gym.wrappers.TransformReward):
        def __init__(self, config):
            super().__init__(gym.make("Pendulum-v1", max_episode_steps=9), reward)

    return Paying


@pytest.mark.parametrize("pair", [(-4.0, -2), [-4, -2.0]])
def test_clip_rewards_takes_a_pair(pair):
    expected = trained(small(paying(lambda reward: np.clip(reward, -4, -2))))
    np.testing.assert_allclose(trained(small(paying(float), clip_rewards=pair)), expected, atol=1e-6)
    assert np.abs(trained(small(paying(float))) - expected).max() > 1e-4


@pytest.mark.parametrize("given", [(1, -1), (1,), "high", {"low": 0}, -1])
def test_any_other_clip_is_refused_before_training(given):
    with pytest.raises(CoagentError, match="clip_rewards"):
        small(clip_rewards=given).validate()


@pytest.mark.parametrize("kind", ["adam", "sgd"])
@pytest.mark.parametrize("arguments", [{"foreach": True}, {"foreach": False}, {"fused": False}])
def test_an_optimiser_takes_torchs_choice_of_kernel(kind, arguments):
    expected = trained(small(optimizer={"type": kind}))
    np.testing.assert_allclose(trained(small(optimizer={"type": kind, **arguments})), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("key", "given", "meant"),
    [
        ("lr", "1e-2", 0.01),
        ("lr", np.float32(0.125), 0.125),
        ("entropy_coeff", ((0, "0.5"), (1e3, 0)), [[0, 0.5], [1000, 0]]),
        ("lambda_", "0.5", 0.5),
        ("num_epochs", 3.0, 3),
        ("num_envs_per_env_runner", np.float64(2), 2),
        ("minibatch_size", "16", 16),
        ("use_kl_loss", "false", False),
    ],
    ids=str,
)
def test_text_and_floats_from_python_are_read_as_a_files_are(key, given, meant):
    assert np.array_equal(trained(small(**{key: given})), trained(small(**{key: meant})))


@pytest.mark.parametrize("given", ["many", [1, 2]], ids=str)
@pytest.mark.parametrize(
    "key",
    "lr clip_param optimism train_batch_size_per_learner minibatch_size num_epochs vf_clip_param vf_loss_coeff "  # noqa: SIM905
    "grad_clip optimizer num_envs_per_env_runner rollout_fragment_length evaluation_interval evaluation_config".split(),
)
def test_a_value_of_the_wrong_type_is_named_before_training(key, given):
    config = small()
    setattr(config, key, given)  # as Tune does
    with pytest.raises(CoagentError, match=key):
        config.validate()


def test_adams_betas_may_be_a_list_with_a_whole_number():
    assert np.array_equal(*(trained(small(optimizer={"betas": betas})) for betas in ([0, 0.9], (0.0, 0.9))))


def test_evaluation_gets_its_env_config_as_written_and_is_logged_when_it_is_played(coagent):
    Path("e.yaml").write_text(
        """
        env: tests.rllib.settings.test_forms:noting
        network: option_critic
        stop: {env_steps: 96}
        config:
          train_batch_size_per_learner: 32
          num_envs_per_env_runner: 2
          evaluation_interval: 2
          evaluation_duration: 2
          evaluation_config: {env_config: {mode: off, level: "1", count: 1e2, tags: ["1", "no"]}}
        """
    )
    for more in (["e.yaml", "--out", "run"], ["run", "--resume", "--set", "stop.env_steps=200"]):
        MADE.clear()
        coagent("train", *more)
        assert repr(("off", "1", 100, {"tags": ["1", "no"]})) in map(repr, MADE)
    rows = list(csv.DictReader(Path("run/progress.csv").read_text().splitlines()))
    assert [row["iteration"] for row in rows if row["evaluation_return"]] == ["2", "4", "6"]


class Keeps(nn.Module):
    def __init__(self, features, outputs):
        super().__init__()
        self.layer = nn.Linear(features, outputs)

    def forward(self, inputs):
        self.kept = {"last": [self.layer(inputs)]}
        return self.kept["last"][0]


@pytest.mark.parametrize("model", [Keeps, lambda n, k: nn.utils.weight_norm(nn.Linear(n, k))], ids=["keeps", "norm"])
def test_a_module_that_keeps_a_result_is_saved_and_copied(model, tmp_path):
    network, seen = Network({"act": Coagent(["obs"], model=model)}, "act"), np.float32([1, 2, 3, 4])
    with built(small(network=network)) as algorithm:
        algorithm.train()
        algorithm.save_to_path(tmp_path)
        policy = CoagentPolicy.from_algorithm(algorithm)
    rows = torch.from_numpy(seen[None])
    assert CoagentPolicy.load(tmp_path, network).models["act"](rows).equal(policy.models["act"](rows))
    assert comdp("CartPole-v1", policy, "act").reset(seed=0)[0].shape == (4,)


@pytest.mark.slow
def test_the_online_learner_resumes_with_its_own_count_and_searches_rates_by_coagent(coagent):
    Path("e.yaml").write_text(
        "env: FrozenLake-v1\nalgorithm: actor_critic\nstop: {env_steps: 500}\n"
        "network: {coagents: {act: {inputs: [obs], model: tabular}}, action: act}\n"
        "search: {space: {config.lr: [{act: 0.1}, {act: 0.2}]}}\n"
    )
    coagent("train", "e.yaml", "--out", "run")
    resume = "train", "e.yaml", "--out", "run", "--resume", "--set"
    coagent(*resume, "config.num_envs_per_env_runner=1")
    assert "is 1, and this one's is 2" in coagent(*resume, "config.num_envs_per_env_runner=2", code=2).err
    assert (
        "lies at the edge" in coagent("compare", "e.yaml", "--baselines", "random", "--seeds", 1, "--episodes", 1).err
    )
