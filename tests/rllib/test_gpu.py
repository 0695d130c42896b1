"""What asks for a GPU trains on one, or fails."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.core.rl_module.rl_module import RLModuleSpec

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network
from coagent_rllib.rllib import CoagentLearner
from coagent_rllib.rllib.drivers import jobs
from tests.configs import small, weights
from tests.rllib.building import built

LSTM = DefaultModelConfig(use_lstm=True, lstm_cell_size=8, fcnet_hiddens=[8])
no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
on_gpu = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")]


class Camera(gym.Env):
    observation_space, action_space = Box(0, 255, (12, 12, 3), np.uint8), Discrete(2)

    def __init__(self, config=None):
        pass

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step(0)[0], {}

    def step(self, action):
        return self.np_random.integers(256, size=(12, 12, 3), dtype=np.uint8), float(action), bool(action), False, {}


MODELS = {
    "mlp": ("CartPole-v1", "mlp"),
    "image": (Camera, "mlp"),
    "gru": ("CartPole-v1", "gru"),
    "nn.LSTM": ("CartPole-v1", RLModuleSpec(DefaultPPOTorchRLModule, model_config=LSTM)),
}


def config_for(kind, **settings):
    env, model = MODELS[kind]
    return small(env, Network({"act": Coagent(["obs"], model=model)}, "act"), normalize_observations=True, **settings)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=on_gpu)])
@pytest.mark.parametrize("kind", MODELS)
def test_it_trains_saves_and_restores(kind, device, tmp_path):
    config = config_for(kind, num_gpus_per_learner=int(device == "cuda"))
    with built(config) as first, built(config) as second:
        before = weights(first)["act"]
        first.train()
        first.save_to_path(tmp_path)
        second.restore_from_path(tmp_path)
        assert np.array_equal(weights(second)["act"], weights(first)["act"])
        assert not np.array_equal(weights(first)["act"], before)
        second.train()
        assert not np.array_equal(weights(second)["act"], weights(first)["act"])
        assert {p.device.type for p in second.learner_group._learner.module["act"].parameters()} == {device}
        policy = CoagentPolicy.from_algorithm(second)
    assert policy.act(policy.wiring.observation_space.sample()) in (0, 1)


def test_torchs_rnn_is_differentiated_in_training_mode_as_cudnn_demands():
    modes = []

    def note(module, inputs, result):
        if isinstance(module, torch.nn.RNNBase) and result[0].requires_grad:
            modes.append(module.training)

    with torch.nn.modules.module.register_module_forward_hook(note), built(config_for("nn.LSTM")) as algorithm:
        algorithm.train()
    assert set(modes) == {True}


def test_a_learner_that_rllib_would_put_on_the_cpu_fails(monkeypatch):
    with built(config_for("mlp")) as algorithm:
        module = algorithm.learner_group._learner.module
    # As in a Ray worker that was given no GPU.
    monkeypatch.setattr("ray.rllib.core.learner.torch.torch_learner.get_device", lambda *_: torch.device("cpu"))
    with pytest.raises(CoagentError, match="num_gpus_per_learner is 1, but this process has no GPU"):
        CoagentLearner(config=config_for("mlp", num_gpus_per_learner=1), module=module).build()


@no_gpu
@pytest.mark.parametrize("command", ["train", "tune", "compare --baselines flat --seeds 1 --jobs 2"])
def test_a_command_fails_where_ray_has_none(coagent, local_ray, command):
    Path("e.yaml").write_text(
        "env: CartPole-v1\nnetwork: option_critic\nstop: {env_steps: 1}\nconfig: {num_gpus_per_learner: 1}\n"
        "search: {space: {config.lr: [1e-3]}}"
    )
    assert "asks for 1 GPU(s), but Ray finds 0" in coagent(*command.split(), "--", "e.yaml", code=2).err


def test_a_job_reserves_the_gpus_of_its_local_learner(local_ray, monkeypatch):
    asked, remote = [], jobs.ray.remote

    def noting(**settings):
        def decorate(function):
            task = remote(**settings)(function)
            monkeypatch.setattr(task, "options", lambda num_gpus: asked.append(num_gpus) or task)
            return task

        return decorate

    monkeypatch.setattr(jobs.ray, "remote", noting)
    configs = [config_for("mlp", num_gpus_per_learner=0.5, num_learners=count) for count in (0, 1)]
    jobs.side_by_side([int, int], configs, 1, lambda: True, lambda index, result: None)
    assert asked == [0.5, 0]
