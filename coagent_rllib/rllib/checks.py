"""Every RLlib setting is honoured, or refused here with the way out."""

import dataclasses
from typing import Any

from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.utils.schedules.scheduler import Scheduler

from coagent_rllib.errors import CoagentError, brief, located, suggest, warn
from coagent_rllib.learning.models import ModelOptions
from coagent_rllib.learning.update.hindsight import CREDITS
from coagent_rllib.learning.update.update import CRITIC
from coagent_rllib.network import values
from coagent_rllib.network.model import Model
from coagent_rllib.network.network import Network
from coagent_rllib.network.wiring import Wiring
from coagent_rllib.rllib import versions

_OLD_STACK = "Only RLlib's old API stack reads it. Remove it."
MEMORY = "Give the network memory instead, with an input such as 'NAME@prev' or architectures.recurrent_memory."
UNSERVED = {
    "framework_str": "Coagents run on torch.",
    "enable_rl_module_and_learner": "Coagents need RLlib's new API stack. Remove the call to api_stack().",
    "enable_env_runner_and_connector_v2": "Coagents need RLlib's new API stack. Remove the call to api_stack().",
    "model": f"Set each coagent's 'model' in the network. For use_lstm: {MEMORY}",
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
_ANY_MODULE = ("lr", "grad_clip", "grad_clip_by", "log_gradients", "optimizer")
_CLIPPED_ONLY = ("clip_param", "use_kl_loss", "kl_coeff", "kl_target")


def refuse(key: str, value: Any, reason: str) -> CoagentError:
    return CoagentError(f"{key.strip('_')} = {brief(value)} cannot be served. {reason}", (key,))


def check_served(config: Any) -> None:
    stock = PPOConfig()
    for key, reason in UNSERVED.items():
        if not versions.lacks(key) and getattr(config, key) != getattr(stock, key):
            raise refuse(key, getattr(config, key), reason)
    if not config.explore and not config.in_evaluation:
        raise refuse("explore", False, "A policy gradient needs sampled outputs. Set it in evaluation_config.")
    if config.plain_gradient:
        fresh = type(config)()
        for key in (*_CLIPPED_ONLY, "num_epochs", "minibatch_size"):
            if getattr(config, key) != getattr(fresh, key):
                raise refuse(key, getattr(config, key), "PG takes one plain gradient step on each batch. Use PPO.")


def own_setting(config: Any, key: str) -> Any:
    """Reads one of our settings. A config that was wired by hand has them in `learner_config_dict`."""
    default = {"discount_weighting": False, "credit": "sampled", "max_kl": None}[key]
    given = (
        getattr(config, key, default) if hasattr(config, "network") else config.learner_config_dict.get(key, default)
    )
    if key == "credit":
        return values.choice(given, key, CREDITS)
    return values.number(given, key, 1e-12) if key == "max_kl" and given is not None else given


def check_learning(config: Any, network: Network, has_critic: bool) -> None:
    """Checks what holds for a config that was wired by hand, too."""
    for key in ("gamma", "lambda_"):
        values.number(getattr(config, key), key, 0, 1)
    if not has_critic and config.batch_mode != "complete_episodes":
        raise refuse(
            "critic", "none", "Nothing can stand in for the rest of a cut episode. Set batch_mode to complete_episodes."
        )
    if not has_critic and config.lambda_ != 1:
        raise refuse("lambda_", config.lambda_, "It needs a critic. Set it to 1.")
    if config.num_learners > 1 and not hasattr(config, "network"):
        raise refuse(
            "num_learners", config.num_learners, "PPO would cut episodes between learners. Use with_coagents()."
        )
    if "discount_weighting" in config.learner_config_dict and hasattr(config, "network"):
        raise refuse("learner_config_dict", config.learner_config_dict, "Use .coagents(discount_weighting=...).")
    for key in ("credit", "max_kl"):
        own_setting(config, key)
        if key in config.learner_config_dict and hasattr(config, "network"):
            warn(f"coagents do not read {key} from learner_config_dict here. Use .coagents({key}=...).")
    policies = dict.fromkeys(network.policies)
    if not callable(config.policies_to_train):
        for name in config.policies_to_train or ():
            if name not in policies:
                raise CoagentError(
                    f"policies_to_train names no policy: {brief(name)}. {suggest(name, policies)}",
                    ("policies_to_train",),
                )
    for name, overrides in config.algorithm_config_overrides_per_module.items():
        with located("algorithm_config_overrides_per_module", str(name), label=f"the overrides of {brief(name)}"):
            if name not in policies and not (name == CRITIC and has_critic):
                raise CoagentError(f"there is no such policy. {suggest(name, [*policies, *[CRITIC] * has_critic])}")
            _check_overrides(overrides, name == CRITIC, getattr(config, "plain_gradient", False))


def check_optimism(config: Any) -> None:
    given = getattr(config, "optimism", 0.0)  # a config pickled by version 1 has none
    if isinstance(given, list | tuple):
        Scheduler.validate(fixed_value_or_schedule=given, setting_name="optimism", description="optimism")
    for value in [value for _, value in given] if isinstance(given, list | tuple) else [given]:
        if values.number(value, "optimism", 0) and config.plain_gradient:
            raise refuse("optimism", given, "PG follows the theorem's gradient and nothing else. Use PPO.")


def _check_overrides(overrides: Any, critic: bool, plain: bool) -> None:
    own = ("vf_loss_coeff", "vf_clip_param") if critic else ("entropy_coeff", *(() if plain else _CLIPPED_ONLY))
    for key in values.mapping(overrides, "it"):
        if key == "gamma":
            raise CoagentError("gamma cannot differ by module: the theorem needs one γ. Set it for all.", (key,))
        if key not in (*_ANY_MODULE, *own):
            raise CoagentError(
                f"{brief(key)} cannot be set for this module. {suggest(key, (*_ANY_MODULE, *own))}", (key,)
            )


def model_options(config: Any) -> ModelOptions:
    """Reads `model_config`, whose `fcnet_hiddens` and `fcnet_activation` hold for every MLP that names none."""
    given = config._model_config
    if isinstance(given, DefaultModelConfig):
        given = dataclasses.asdict(given)
    defaults = dataclasses.asdict(DefaultModelConfig())
    with located("model_config"):
        given = values.mapping(given, "model_config", defaults)
        already_so = {"vf_share_layers": False, "free_log_std": True}
        for key, value in given.items():
            if key not in ("fcnet_hiddens", "fcnet_activation") and value not in (
                defaults[key],
                already_so.get(key, defaults[key]),
            ):
                raise refuse(
                    key,
                    value,
                    MEMORY
                    if "lstm" in key or key == "max_seq_len"
                    else "Give a coagent your own module as its 'model'.",
                )
        stock = ModelOptions()
        model = Model.read(
            {
                "hidden": given.get("fcnet_hiddens", stock.hidden),
                "activation": given.get("fcnet_activation", stock.activation),
            }
        )
    log_std = getattr(config, "initial_log_std", 0.0)  # a config pickled by version 1 has none
    log_std = None if log_std == "auto" else values.number(log_std, "initial_log_std", -10, 10)
    return ModelOptions(model.hidden or (), str(model.activation), config.normalize_observations, log_std)


def warn_of_model_settings(config: Any, wiring: Wiring) -> None:
    """Warns of two of RLlib's defaults that cannot hold. A DefaultModelConfig sets them where nobody chose them."""
    given = config._model_config
    chosen = not isinstance(given, DefaultModelConfig)
    given = given if chosen else dataclasses.asdict(given)
    if given.get("vf_share_layers"):
        warn("vf_share_layers=True has no effect: the critic shares no layer with any coagent. Set it to False.")
    gaussian = any(not node.output.sizes for node in wiring.nodes.values())
    if not given.get("free_log_std", True) and (chosen or gaussian):
        warn(
            "free_log_std=False has no effect: a Gaussian output's spread does not depend on the inputs. "
            "Set it to True, or give the coagent a model of your own."
        )
