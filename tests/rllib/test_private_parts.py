"""The private and alpha parts of RLlib that we override or read. If one is renamed, ours would silently go unused."""

import inspect

import pytest
from ray._private import ray_constants
from ray.rllib.algorithms.ppo import PPO, PPOConfig
from ray.rllib.connectors.env_to_module import AgentToModuleMapping, FlattenObservations, MeanStdFilter
from ray.rllib.core.learner.torch.torch_learner import TorchLearner
from ray.rllib.core.rl_module.torch import TorchRLModule
from ray.rllib.env.env_runner_group import EnvRunnerGroup
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner
from ray.rllib.env.multi_agent_episode import MultiAgentEpisode
from ray.rllib.utils.metrics.stats import MeanStats
from ray.train.torch import config as backend
from ray.tune import ResultGrid
from ray.tune.registry import _global_registry

from coagent_rllib.rllib import CoagentLearner, CoagentPPO, TurnsRunner, checks, versions
from coagent_rllib.rllib.config import CoagentPPOConfig
from coagent_rllib.rllib.drivers import settings
from coagent_rllib.rllib.drivers.baseline_learner import BaselineLearner
from coagent_rllib.rllib.means import _Mean
from coagent_rllib.rllib.modules import CoagentModule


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
        (MeanStats, _Mean, "window_reduce", ["values"]),
        (TorchRLModule, CoagentModule, "_forward_train", ["batch"]),
        (TorchRLModule, CoagentModule, "_forward_exploration", ["batch"]),
        (TorchRLModule, CoagentModule, "_forward_inference", ["batch"]),
    ],
)
def test_overridden_methods_are_still_there(base, ours, method, parameters):
    assert method in vars(ours)
    assert set(parameters) <= set(inspect.signature(getattr(base, method)).parameters)


@pytest.mark.parametrize(
    ("owner", "names"),
    [
        (MultiAgentEnvRunner, ["_ongoing_episodes", "_needs_initial_reset", "_cached_to_module", "_shared_data"]),
        (MultiAgentEnvRunner, ["episodes_to_numpy", "_env_to_module", "_log_env_steps", "_metrics_num_try_env_step"]),
        (MultiAgentEpisode, ["_hanging_actions_end"]),
        (TorchLearner, ["_learner_connector", "_weights_seq_no", "_optimizer_parameters", "_optimizer_lr_schedules"]),
        (TorchLearner, ["_set_optimizer_lr", "_device"]),
        (PPOConfig, ["_is_frozen", "_per_module_overrides", "_model_config", "_learner_connector"]),
        (PPOConfig, ["_env_to_module_connector", "_module_to_env_connector"]),
        (MeanStdFilter, ["_multi_agent"]),
        (MeanStdFilter, ["_update_stats"]),
        (type(FlattenObservations()), ["_keys_to_remove"]),
        (TorchLearner, ["_named_optimizers"]),
        (EnvRunnerGroup, ["_worker_manager", "_remote_config", "_setup"]),
        (PPO, ["_counters"]),
        (ResultGrid, ["_experiment_analysis"]),
    ],
)
def test_attributes_are_still_there(owner, names):
    source = "".join(inspect.getsource(kind) for kind in owner.__mro__ if kind.__module__.startswith("ray"))
    assert [name for name in names if f"self.{name}" not in source] == []


def test_the_loop_of_turns_is_still_the_one_that_we_steer():
    loop = inspect.getsource(MultiAgentEnvRunner._sample)
    assert "env_ts < num_timesteps" in loop  # answered by `Quota.__gt__`
    assert "results == ENV_STEP_FAILURE" in loop
    assert 'shared_data["memorized_map_structure"]' in inspect.getsource(AgentToModuleMapping)


def test_module_level_names_are_still_there():
    assert isinstance(ray_constants.ENABLE_RAY_CLUSTER, bool)
    assert "init_method" in inspect.signature(backend._setup_torch_process_group).parameters
    assert "_setup_torch_process_group" in inspect.getsource(backend._TorchBackend.on_start)
    assert not _global_registry.contains("env_creator", "never registered")


def test_every_setting_that_we_list_is_one_of_rllibs():
    config = CoagentPPOConfig()
    absent = [key for key in (*checks.UNSERVED, *settings._READERS) if not hasattr(config, key)]
    assert [key for key in absent if not versions.lacks(key)] == []
    assert all(getattr(config, key, default) == default for key, default in versions.LATER_SETTINGS.items())
