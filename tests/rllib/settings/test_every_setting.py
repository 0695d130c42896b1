"""Every setting of PPOConfig and DefaultModelConfig is honoured, refused, warned of, or has no bearing."""

import dataclasses
import importlib
import inspect
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

import coagent_rllib.rllib
from coagent_rllib import CoagentError
from coagent_rllib.rllib.compat import versions
from coagent_rllib.rllib.settings import checks
from coagent_rllib.rllib.settings.models import model_options
from coagent_rllib.rllib.settings.unsupported import RENAMED, UNSUPPORTED, WITHOUT_EFFECT
from tests.configs import small
from tests.rllib.building import built, heard, trained

pytestmark = pytest.mark.contract
STOCK = vars(PPOConfig())
BASE = {"use_kl_loss": True, "kl_coeff": 5.0, "kl_target": 1e-9, "grad_clip": 0.05, "lr": 0.02}
# With each of these values, two iterations end at other weights than with BASE alone.
CHANGES_LEARNING = {
    "_model_config": {"fcnet_hiddens": [8], "fcnet_activation": "relu"},
    "_train_batch_size_per_learner": 96,
    "algorithm_config_overrides_per_module": {"act": {"lr": 0.001}},
    "batch_mode": "complete_episodes",
    "clip_param": 0.001,
    "clip_rewards": 0.1,
    "entropy_coeff": 0.5,
    "env_config": {"max_episode_steps": 5},
    "gamma": 0.5,
    "grad_clip": None,
    "grad_clip_by": "value",
    "gym_env_vectorize_mode": "sync",
    "kl_coeff": 50.0,
    "kl_target": 10.0,
    "lambda_": 0.1,
    "lr": 0.001,
    "min_sample_timesteps_per_iteration": 100,
    "min_train_timesteps_per_iteration": 100,
    "minibatch_size": 16,
    "num_envs_per_env_runner": 2,
    "num_epochs": 1,
    "optimizer": {"type": "sgd"},
    "policies_to_train": ["act"],
    "rollout_fragment_length": 8,
    "seed": 1,
    "shuffle_batch_per_epoch": False,
    "use_kl_loss": False,
    "vf_clip_param": 1e-3,
    "vf_loss_coeff": 0.0,
}
# Honoured by the plugin's own code, in ways that other tests follow. Here it must at least read them.
READ_BY_US = """
    _env_to_module_connector _learner_connector algo_class callbacks_class callbacks_on_environment_created
    custom_evaluation_function env env_runner_cls env_runner_health_probe_timeout_s env_runner_restore_timeout_s
    episode_lookback_horizon episodes_to_numpy evaluation_auto_duration_min_env_steps_per_sample evaluation_config
    explore ignore_env_runner_failures in_evaluation learner_config_dict local_gpu_idx log_gradients
    metrics_num_episodes_for_smoothing normalize_actions num_cpus_for_main_process num_cpus_per_env_runner
    num_cpus_per_learner num_env_runners num_gpus_per_env_runner num_learners policies policy_mapping_fn
    restart_failed_env_runners restart_failed_sub_environments sample_timeout_s
    sync_filters_on_rollout_workers_timeout_s
"""
# The same, but by a name that is put together.
HOOKS = r"_module_to_env_connector|callbacks_on_(episode_\w+|sample_end)"
# Honoured by the parts of RLlib that run unchanged.
READ_BY_RLLIB = """
    _dont_auto_sync_env_runner_states _is_frozen _is_online _learner_class _per_module_overrides
    _use_msgpack_checkpoints
    _validate_config broadcast_env_runner_states callbacks_on_algorithm_init callbacks_on_checkpoint_loaded
    callbacks_on_env_runners_recreated callbacks_on_evaluate_end callbacks_on_evaluate_start callbacks_on_train_result
    create_env_on_local_worker custom_resources_for_main_process custom_resources_per_env_runner
    delay_between_env_runner_restarts_s
    custom_resources_per_learner evaluation_duration evaluation_duration_unit evaluation_error_after_n_consecutive_skips
    evaluation_force_reset_envs_before_iteration evaluation_interval evaluation_num_env_runners
    evaluation_parallel_to_training evaluation_sample_timeout_s evaluation_unhealthy_workers_timeout_s log_level
    log_sys_usage max_num_env_runner_restarts max_requests_in_flight_per_env_runner max_requests_in_flight_per_learner
    merge_env_runner_states min_time_s_per_iteration num_consecutive_env_runner_failures_tolerance num_gpus_per_learner
    train_batch_size placement_strategy stats_cls_lookup validate_env_runners_after_construction
"""
RLLIB_PARTS = """
    rllib.algorithms.algorithm rllib.algorithms.utils rllib.algorithms.algorithm_config rllib.env.env_runner_group
    rllib.core.learner.learner_group rllib.utils.actor_manager tune.trainable.trainable
"""
REFUSED_BY_RLLIB = {
    "entropy_coeff_schedule": [[0, 0.1], [9, 0]],
    "exploration_config": {"type": "EpsilonGreedy"},
    "lr_schedule": [[0, 0.1], [9, 0]],
    "off_policy_estimation_methods": {"is": {"type": "is"}},
}
NO_BEARING = {
    "they shape offline data or its evaluation, which are refused": (
        r"(?!input_evaluation)(input|output|prelearner|offline|materialize)_\w+|\w+_offline_(eval_runner|start|end)\w*|(map|iter)_batches_kwargs"
        r"|dataset_num_iters_\w+|actions_in_input_normalized|postprocess_inputs|shuffle_buffer_size"
        r"|ignore_final_observation|ope_split_batch_by_episode"
    ),
    "they shape another feature that is refused": (
        r"torch_compile_(learner|worker)_\w+|env_runner_state_server_max_concurrency"
        r"|max_requests_in_flight_per_aggregator_actor"
    ),
    "stock PPO on the new API stack does not read them either": (
        r"eager_max_retraces|(local_)?tf_session_args|enable_tf1_exec_eagerly|_tf_policy_handles_more_than_one_loss"
        r"|_disable_(preprocessor_api|action_flattening|initialize_loss_from_dummy_batch)|_is_atari|simple_optimizer"
        r"|_prior_exploration_config|replay_sequence_length|metrics_episode_collection_timeout_s"
    ),
    "a Box action is always clipped, as under normalize_actions": "clip_actions",
    "RLlib checks only multi-agent envs, and ours is an adapter": "disable_env_checking",
}


def other_than(value):
    if isinstance(value, bool):
        return not value
    return value + 1 if isinstance(value, int | float) else {"other": 1} if isinstance(value, dict) else "other"


def has_no_bearing(key):
    return any(re.fullmatch(pattern, key) for pattern in NO_BEARING.values())


WARNED_OF = [
    *WITHOUT_EFFECT,
    *(key for key, value in STOCK.items() if value == versions.DEPRECATED and not has_no_bearing(key)),
]


def with_values(**values):
    config = small(network={"architecture": "option_critic", "options": 2}, **BASE)
    config.rl_module(model_config={"fcnet_hiddens": [8]})
    vars(config).update(values)
    return config


@cache
def plain_run():
    return trained(with_values(), 2)


def test_no_setting_is_unaccounted_for():
    named = {
        *CHANGES_LEARNING,
        *READ_BY_US.split(),
        *READ_BY_RLLIB.split(),
        *REFUSED_BY_RLLIB,
        *UNSUPPORTED,
        *WARNED_OF,
    }
    assert [key for key in STOCK if not (key in named or re.fullmatch(HOOKS, key) or has_no_bearing(key))] == []


@pytest.mark.slow
def test_settings_that_bear_on_learning_change_it():
    same = [
        key
        for key, value in CHANGES_LEARNING.items()
        if np.array_equal(trained(with_values(**{key: value}), 2), plain_run())
    ]
    assert same == []


def test_the_other_honoured_settings_are_read():
    files = Path(coagent_rllib.rllib.__file__).parent.rglob("*.py")
    ours = "".join(file.read_text(encoding="utf-8") for file in files if file.parent.name != "drivers")
    theirs = "".join(inspect.getsource(importlib.import_module(f"ray.{name}")) for name in RLLIB_PARTS.split())
    for keys, source in ((READ_BY_US, ours), (READ_BY_RLLIB, theirs)):
        read = lambda key, source=source: re.search(rf"""(\.|get\(["']){key}\b(?! =)""", source)
        assert [key for key in keys.split() if key in STOCK and not read(key)] == []


def test_refused_settings_are_refused():
    for key in STOCK.keys() & UNSUPPORTED:
        with pytest.raises(CoagentError, match=f"{key.strip('_')} = .* cannot be served"):
            with_values(**{key: other_than(STOCK[key])}).validate()
    for key, value in REFUSED_BY_RLLIB.items():
        with pytest.raises(ValueError, match=key.removesuffix("s")):
            with_values(**{key: value}).validate()


def test_settings_without_effect_are_warned_of():
    for key in (*WARNED_OF, *RENAMED.keys() - STOCK.keys()):
        with heard() as said:
            checks.warn_of_unread(with_values(**{key: other_than(STOCK.get(key))}))
        assert [text.split()[0] for text in said] == [key]
    with heard() as said, built(with_values().update_from_dict({"num_sgd_iter": 3})):
        pass
    assert said == ["num_sgd_iter has no effect. Today's key is num_epochs."]


def test_settings_without_bearing_change_nothing():
    plain = {key: value for key, value in STOCK.items() if isinstance(value, bool | int | float)}
    values = {key: other_than(value) for key, value in plain.items() if has_no_bearing(key) and key not in UNSUPPORTED}
    assert len(values) > 30
    # With these two RLlib itself writes into `model`, which is refused.
    values = {
        key: value
        for key, value in values.items()
        if key not in ("_disable_preprocessor_api", "_disable_action_flattening")
    }
    assert np.array_equal(trained(with_values(**values), 2), plain_run())


def test_every_model_setting_is_honoured_refused_or_warned_of():
    served = {"hiddens": [5], "activation": "elu", "filters": [[4, 2, 1]], "initializer": "zeros_"}
    plain, outcomes = model_options(small()), {}
    for key, default in dataclasses.asdict(DefaultModelConfig()).items():
        value = served.get(key.rpartition("_")[2], other_than(default))
        given = {key: {"vf_share_layers": True, "free_log_std": False}.get(key, value)}
        config = small().rl_module(model_config=given)
        try:
            if model_options(config) != plain:
                outcomes[key] = "honoured"
                continue
            with heard() as said, built(config):
                pass
            outcomes[key] = "warned of" if any(key in text for text in said) else "lost"
        except CoagentError as error:
            outcomes[key] = "refused" if key in str(error) else "lost"
    assert [key for key, outcome in outcomes.items() if outcome == "lost"] == []
    assert {outcomes[key] for key in outcomes if key.startswith("conv") and "kwargs" not in key} == {"honoured"}


@pytest.mark.parametrize(
    "values",
    [
        {"kl_target": 0.0, "kl_coeff": 0, "entropy_coeff": 0, "gamma": 1, "lambda_": 0, "clip_rewards": False},
        {"vf_clip_param": None, "clip_param": float("inf"), "grad_clip": 0, "minibatch_size": None},
        {"metrics_num_episodes_for_smoothing": None, "sample_timeout_s": None, "lr": None},
        {"lr": ((0, 1e-3), (1e3, 0)), "entropy_coeff": [(0, 1), (1e3, 0)], "policies_to_train": {"act"}},
        {"num_cpus_for_main_process": 0, "num_cpus_per_env_runner": 0.5, "num_epochs": np.int64(2)},
        {"episodes_to_numpy": False, "episode_lookback_horizon": 0, "_learner_connector": lambda *_: []},
    ],
    ids=lambda values: next(iter(values)),
)
def test_unusual_values_that_stock_trains_with_train(values, sampler):
    assert np.isfinite(trained(with_values(sampler=sampler, **values), 2)).all()
