"""Every RLlib setting is honoured, or is refused or warned of here with the way out."""

from typing import Any

from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.utils.schedules.scheduler import Scheduler

from coagent_rllib.errors import CoagentError, brief, located, suggest, warn
from coagent_rllib.learning.update.update import CRITIC
from coagent_rllib.network.network import Network
from coagent_rllib.parsing import values
from coagent_rllib.rllib.compat import versions
from coagent_rllib.rllib.settings.file_keys import read_setting
from coagent_rllib.rllib.settings.models import model_options
from coagent_rllib.rllib.settings.unsupported import RENAMED, UNSUPPORTED, WITHOUT_EFFECT, refuse

_ANY_MODULE = ("lr", "grad_clip", "grad_clip_by", "log_gradients", "optimizer")
_OWN_DEFAULTS = {
    "discount_weighting": False,
    "credit": "sampled",
    "max_kl": None,
    "reuse_batches": 1,
    "novelty_bonus": 0.0,
    "bound_penalty": 0.0,
    "max_gamma": None,
    "observation_limit": None,
    "normalize_until": None,
}
_CLIPPED_ONLY = ("clip_param", "use_kl_loss", "kl_coeff", "kl_target")


def check_supported(config: Any) -> None:
    stock = PPOConfig()
    for key, reason in UNSUPPORTED.items():
        if not versions.lacks(key) and getattr(config, key) != getattr(stock, key):
            raise refuse(key, getattr(config, key), reason)
    if not config.explore and not config.in_evaluation:
        raise refuse("explore", False, "A policy gradient needs sampled outputs. Set it in evaluation_config.")
    if config.plain_gradient:
        fresh = type(config)()
        for key in (*_CLIPPED_ONLY, "num_epochs", "minibatch_size", "reuse_batches"):
            if getattr(config, key) != getattr(fresh, key):
                raise refuse(key, getattr(config, key), "PG takes one plain gradient step on each batch. Use PPO.")
        for key in ("novelty_bonus", "bound_penalty", "max_gamma"):
            if getattr(config, key):
                raise refuse(key, getattr(config, key), "PG follows the theorem's gradient and nothing else. Use PPO.")
    for key in ("observation_limit", "normalize_until"):
        if getattr(config, key) is not None and not config.normalize_observations:
            warn(f"{key} has no effect without normalize_observations. Turn that on, or remove it.")
    model_options(config)


def warn_of_unread(config: Any) -> None:
    """Warns of settings that nothing reads. RLlib takes any key from a dict or a Tune search, even an old one."""
    given = vars(config)
    stock = vars(PPOConfig())
    unread = {key: "It is gone from RLlib." for key, value in stock.items() if value == versions.DEPRECATED}
    unread |= {key: f"Today's key is {new}." for key, new in RENAMED.items()} | WITHOUT_EFFECT
    del unread["simple_optimizer"]  # which RLlib's validate() sets
    for key, reason in unread.items():
        if key in given and given[key] != stock.get(key):
            warn(f"{key} has no effect. {reason}")


def own_setting(config: Any, key: str) -> Any:
    """Reads one of our settings. A config that was wired by hand has them in `learner_config_dict`."""
    default = _OWN_DEFAULTS[key]
    given = (
        getattr(config, key, default) if hasattr(config, "network") else config.learner_config_dict.get(key, default)
    )
    return given if key == "discount_weighting" else read_setting(key, given)


def check_learning(config: Any, network: Network, critic: str) -> None:
    """Checks what holds for a config that was wired by hand, too."""
    has_critic = critic != "none"
    _check_reuse_and_horizon(config, critic)
    for key in ("gamma", "lambda_", "clip_rewards"):
        read_setting(key, getattr(config, key))
    _check_clip(config.clip_param)
    # RLlib sets an evaluation's batch_mode itself, and nothing learns there.
    if not has_critic and config.batch_mode != "complete_episodes" and not config.in_evaluation:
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
    for key in _OWN_DEFAULTS:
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


def _check_reuse_and_horizon(config: Any, critic: str) -> None:
    if (reuse := own_setting(config, "reuse_batches")) > 1 and critic != "shared":
        lacks = "there is no critic" if critic == "none" else "a local critic has none where its coagent holds"
        raise refuse(
            "reuse_batches",
            reuse,
            f"Where an old step's weight is cut, the state's value must stand in, and {lacks}. Use critic='shared'.",
        )
    highest = own_setting(config, "max_gamma")
    if highest is not None and not read_setting("gamma", config.gamma) <= highest < 1:
        raise refuse("max_gamma", highest, f"γ rises from gamma to it. Set it from {config.gamma} to below 1.")


def check_function_workers(config: Any, network: Network, by_turns: bool) -> None:
    if not (count := read_setting("function_workers", config.function_workers)):
        return
    if all(coagent.learns for coagent in network.coagents.values()):
        warn("function_workers has no effect, since no coagent is a function. Remove it.")
    elif by_turns:
        raise refuse(
            "function_workers",
            count,
            "On the turns sampler a function is part of the PettingZoo env, whose state() holds its output at once. "
            "Use sampler='vector', or more env runners.",
        )


def check_optimism(config: Any) -> None:
    given = getattr(config, "optimism", 0.0)  # a config pickled by version 1 has none
    if isinstance(given, list | tuple):
        Scheduler.validate(fixed_value_or_schedule=given, setting_name="optimism", description="optimism")
    for value in [value for _, value in given] if isinstance(given, list | tuple) else [given]:
        if values.number(value, "optimism", 0) and config.plain_gradient:
            raise refuse("optimism", given, "PG follows the theorem's gradient and nothing else. Use PPO.")


def _check_clip(given: Any) -> None:
    if isinstance(given, list | tuple):
        try:
            Scheduler.validate(fixed_value_or_schedule=given, setting_name="clip_param", description="clip_param")
        except (TypeError, ValueError):
            raise refuse("clip_param", given, "A schedule lists [env steps, value] from step 0 up.") from None
        for _, value in given:
            values.number(value, "clip_param", 0)


def _check_overrides(overrides: Any, critic: bool, plain: bool) -> None:
    own = ("vf_loss_coeff", "vf_clip_param") if critic else ("entropy_coeff", *(() if plain else _CLIPPED_ONLY))
    for key, value in values.mapping(overrides, "it").items():
        if key == "clip_param":
            _check_clip(value)
        if key == "gamma":
            raise CoagentError("gamma cannot differ by module: the theorem needs one γ. Set it for all.", (key,))
        if key not in (*_ANY_MODULE, *own):
            raise CoagentError(
                f"{brief(key)} cannot be set for this module. {suggest(key, (*_ANY_MODULE, *own))}", (key,)
            )
