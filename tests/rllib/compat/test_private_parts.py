"""The private methods of RLlib that we override. If one is renamed, ours would silently go unused.

What they do, and the attributes that we read or patch, are tested where they are used: see `pytest -m contract`.
"""

import inspect

import pytest
from ray.rllib.algorithms.ppo import PPO
from ray.rllib.core.learner.torch.torch_learner import TorchLearner
from ray.rllib.core.rl_module.torch import TorchRLModule
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner

from coagent_rllib.rllib import CoagentLearner, CoagentPPO, TurnsRunner
from coagent_rllib.rllib.baselines.learner import BaselineLearner
from coagent_rllib.rllib.compat import versions
from coagent_rllib.rllib.config import CoagentPPOConfig
from coagent_rllib.rllib.modules import CoagentModule
from coagent_rllib.rllib.settings import checks, file_keys
from tests.configs import small

pytestmark = pytest.mark.contract


@pytest.mark.parametrize(
    ("base", "ours", "method", "parameters"),
    [
        (MultiAgentEnvRunner, TurnsRunner, "_sample", ["num_timesteps", "num_episodes", "force_reset"]),
        (MultiAgentEnvRunner, TurnsRunner, "_new_episode", ["env_index", "episodes"]),
        (MultiAgentEnvRunner, TurnsRunner, "_increase_sampled_metrics", ["num_steps", "next_obs", "episode"]),
        (MultiAgentEnvRunner, TurnsRunner, "_make_on_episode_callback", ["which", "idx", "episodes"]),
        (MultiAgentEnvRunner, TurnsRunner, "_log_episode_metrics", []),
        (MultiAgentEnvRunner, TurnsRunner, "_try_env_reset", ["seed", "options"]),
        (MultiAgentEnvRunner, TurnsRunner, "_try_env_step", ["actions"]),
        (TorchLearner, CoagentLearner, "_set_optimizer_state", ["state"]),
        (TorchLearner, BaselineLearner, "_set_optimizer_state", ["state"]),
        (PPO, CoagentPPO, "_evaluate_on_local_env_runner", ["env_runner"]),
        (PPO, CoagentPPO, "_evaluate_with_auto_duration", ["parallel_train_future"]),
        (TorchLearner, CoagentLearner, "_make_modules_ddp_if_necessary", []),
        (TorchRLModule, CoagentModule, "_forward_train", ["batch"]),
        (TorchRLModule, CoagentModule, "_forward_exploration", ["batch"]),
        (TorchRLModule, CoagentModule, "_forward_inference", ["batch"]),
    ],
)
def test_overridden_methods_are_still_there(base, ours, method, parameters):
    assert method in vars(ours)
    assert set(parameters) <= set(inspect.signature(getattr(base, method)).parameters)


def test_a_built_algorithms_config_is_frozen_and_a_copy_is_not(build):
    config = build(small()).config
    with pytest.raises(AttributeError, match="frozen"):
        config.coagents(sampler="turns")
    assert config.copy(copy_frozen=False).coagents(sampler="turns").sampler == "turns"


def test_every_setting_that_we_list_is_one_of_rllibs():
    config = CoagentPPOConfig()
    absent = [key for key in (*checks.UNSUPPORTED, *file_keys._READERS) if not hasattr(config, key)]
    assert [key for key in absent if not versions.lacks(key)] == []
    assert all(getattr(config, key, default) == default for key, default in versions.LATER_SETTINGS.items())
