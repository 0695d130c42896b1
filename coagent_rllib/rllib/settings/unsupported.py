"""RLlib's settings that are refused or have no effect, each with the way out."""

from typing import Any

from coagent_rllib.errors import CoagentError, brief

_OLD_STACK = "Only RLlib's old API stack reads it. Remove it."
UNSUPPORTED = {
    "framework_str": "Coagents run on torch.",
    "enable_rl_module_and_learner": "Coagents need RLlib's new API stack. Remove the call to api_stack().",
    "enable_env_runner_and_connector_v2": "Coagents need RLlib's new API stack. Remove the call to api_stack().",
    "model": "Today's key is model_config, or each coagent's 'model' in the network.",
    "_rl_module_spec": "Give your RLModule as a coagent's 'model' in the network.",
    "observation_filter": "Use normalize_observations.",
    "observation_space": "The spaces are read from the env.",
    "action_space": "The spaces are read from the env.",
    "action_mask_key": "Set the network's action_mask, and put the mask in info['action_mask'].",
    "count_steps_by": "Batches are counted in the wrapped env's steps.",
    "use_critic": "Use critic='none'.",
    "use_gae": "Use lambda_=1.",
    "num_gpus": "Use num_gpus_per_learner.",
    "render_env": "Render with 'coagent evaluate --video', or in a callback.",
    "input_": "Coagents learn on-policy.",
    **dict.fromkeys(
        ("offline_evaluation_interval", "num_offline_eval_runners"),
        "Offline evaluation needs one distribution, and a network has none. Use evaluation_interval.",
    ),
    "output": "RLlib cannot record multi-agent episodes.",
    "create_local_env_runner": "The local runner holds the state that checkpoints save.",
    "torch_skip_nan_gradients": "A loss that is not finite stops the run.",
    "torch_ddp_kwargs": "Learners add their gradients without DistributedDataParallel.",
    "_torch_lr_scheduler_classes": "Give lr a schedule: [[env steps, value], ...].",
    **dict.fromkeys(
        ("torch_compile_learner", "torch_compile_worker", "_torch_grad_scaler_class", "never_skip_update"),
        "The coagent learner has its own update loop. Remove it.",
    ),
    **dict.fromkeys(
        ("num_aggregator_actors_per_learner", "use_env_runner_state_server"),
        "It serves asynchronous algorithms, and coagents learn on-policy. Remove it.",
    ),
    **dict.fromkeys(
        (f"add_default_connectors_to_{part}_pipeline" for part in ("env_to_module", "module_to_env", "learner")),
        "Your own connectors run beside the default ones. Remove it.",
    ),
    **dict.fromkeys(
        (
            *("compress_observations", "remote_worker_envs", "remote_env_batch_wait_ms", "preprocessor_pref"),
            *("sample_collector", "observation_fn", "_fake_gpus", "fake_sampler", "policy_map_capacity"),
            *("policy_states_are_swappable", "sampler_perf_stats_ema_coef", "keep_per_episode_custom_metrics"),
            *("export_native_model_files", "checkpoint_trainable_policies_only", "eager_tracing"),
        ),
        _OLD_STACK,
    ),
}
# These only get a warning, since a release accepted them.
WITHOUT_EFFECT = {
    **dict.fromkeys(
        ("extra_python_environs_for_driver", "extra_python_environs_for_worker"),
        "Set the variables in os.environ, or in Ray's runtime_env.",
    ),
    **dict.fromkeys(
        ("update_worker_filter_stats", "use_worker_filter_stats"),
        "Today's keys are broadcast_env_runner_states and merge_env_runner_states.",
    ),
    "evaluation_auto_duration_max_env_steps_per_sample": "Each request plays one whole episode in each env.",
}
# The keys of older RLlib releases, with today's.
RENAMED = {
    **dict.fromkeys(("num_workers", "num_rollout_workers"), "num_env_runners"),
    "num_envs_per_worker": "num_envs_per_env_runner",
    "num_cpus_per_worker": "num_cpus_per_env_runner",
    "num_gpus_per_worker": "num_gpus_per_env_runner",
    "custom_resources_per_worker": "custom_resources_per_env_runner",
    **dict.fromkeys(("num_cpus_for_driver", "num_cpus_for_local_worker"), "num_cpus_for_main_process"),
    "num_learner_workers": "num_learners",
    "num_cpus_per_learner_worker": "num_cpus_per_learner",
    "num_gpus_per_learner_worker": "num_gpus_per_learner",
    "num_sgd_iter": "num_epochs",
    **dict.fromkeys(("sgd_minibatch_size", "mini_batch_size_per_learner"), "minibatch_size"),
    "shuffle_sequences": "shuffle_batch_per_epoch",
    "sample_batch_size": "rollout_fragment_length",
    "lr_schedule": "lr",
    "entropy_coeff_schedule": "entropy_coeff",
    **dict.fromkeys(("vf_share_layers", "model_config_dict"), "model_config"),
    "horizon": "env_config.max_episode_steps",
    "evaluation_num_workers": "evaluation_num_env_runners",
    "evaluation_num_episodes": "evaluation_duration",
    "enable_async_evaluation": "evaluation_parallel_to_training",
    "custom_async_evaluation_function": "custom_evaluation_function",
    "ignore_worker_failures": "ignore_env_runner_failures",
    **dict.fromkeys(("recreate_failed_workers", "recreate_failed_env_runners"), "restart_failed_env_runners"),
    "max_num_worker_restarts": "max_num_env_runner_restarts",
    "num_consecutive_worker_failures_tolerance": "num_consecutive_env_runner_failures_tolerance",
    "worker_health_probe_timeout_s": "env_runner_health_probe_timeout_s",
    "worker_restore_timeout_s": "env_runner_restore_timeout_s",
    "validate_workers_after_construction": "validate_env_runners_after_construction",
    "worker_cls": "env_runner_cls",
    "synchronize_filters": "broadcast_env_runner_states",
    "metrics_smoothing_episodes": "metrics_num_episodes_for_smoothing",
    "collect_metrics_timeout": "metrics_episode_collection_timeout_s",
    **dict.fromkeys(("min_iter_time_s", "min_time_s_per_reporting"), "min_time_s_per_iteration"),
    **dict.fromkeys(
        ("timesteps_per_iteration", "min_sample_timesteps_per_reporting"), "min_sample_timesteps_per_iteration"
    ),
    "min_train_timesteps_per_reporting": "min_train_timesteps_per_iteration",
}


def refuse(key: str, value: Any, reason: str) -> CoagentError:
    return CoagentError(f"{key.strip('_')} = {brief(value)} cannot be served. {reason}", (key,))
