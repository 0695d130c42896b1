"""Gives the settings of a config from Python their types, as those of a file get them.

PyYAML reads `1e-3` as text, and Tune's `quniform` gives a count as a float. RLlib would fail on either in training.
"""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.parsing import values
from coagent_rllib.rllib.settings.file_keys import read_setting

_COUNTS = ("num_envs_per_env_runner", "num_epochs")
_SIZES = ("train_batch_size_per_learner", "rollout_fragment_length", "gamma", "lambda_")
_OPTIONAL = ("minibatch_size", "grad_clip", "evaluation_interval")
SCHEDULES = ("lr", "entropy_coeff", "clip_param", "optimism", "novelty_bonus")
_FLAGS = ("use_kl_loss", "shuffle_batch_per_epoch", "explore", "log_gradients", "restart_failed_sub_environments")
_MAPPINGS = ("optimizer", "_model_config", "algorithm_config_overrides_per_module")


def convert_settings(config: Any) -> None:
    """Leaves alone whatever works as it is, and what nothing reads."""
    numbers = [*_SIZES, *(key for key in _OPTIONAL if getattr(config, key))]
    if config.critic not in (None, "none"):
        numbers += ["vf_loss_coeff", *(["vf_clip_param"] if config.vf_clip_param is not None else [])]
    for key in _FLAGS:
        if isinstance(getattr(config, key), str):
            with suppress(CoagentError):
                _convert(config, key)
    if config.use_kl_loss:
        numbers += ["kl_coeff", "kl_target"]
    for key in numbers:
        if not _is_number(getattr(config, key)):
            _convert(config, key)
    for key in _COUNTS:
        if not isinstance(getattr(config, key), Integral):
            _convert(config, key)
    for key in SCHEDULES:
        _convert_schedule(config, key)
    _check_collections(config)


def _convert(config: Any, key: str) -> None:
    setattr(config, key, read_setting(key, getattr(config, key)))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or getattr(value, "shape", None) == ()


def _convert_schedule(config: Any, key: str) -> None:
    given = getattr(config, key, 0.0)  # a config pickled by version 1 has no optimism
    if isinstance(given, list | tuple):
        if not all(isinstance(pair, list | tuple) and all(map(_is_number, pair)) for pair in given):
            setattr(config, key, read_setting(key, list(given)))
    elif _is_number(given) and not isinstance(given, int | float):
        setattr(config, key, float(given))  # RLlib refuses NumPy's float32
    elif not _is_number(given) and not (given is None and key in ("lr", "clip_param")):
        _convert(config, key)


def _check_collections(config: Any) -> None:
    for key in _MAPPINGS:
        if not (isinstance(given := getattr(config, key), Mapping) or hasattr(given, "__dataclass_fields__")):
            setattr(config, key, values.mapping(given, key.lstrip("_")))
    if not isinstance(config.evaluation_config, Mapping | AlgorithmConfig | None):
        raise CoagentError(
            f"evaluation_config must be a mapping or a config, but is {brief(config.evaluation_config)}."
        )
    if isinstance(config.policies_to_train, Real):
        raise CoagentError(f"policies_to_train must list policies, but is {brief(config.policies_to_train)}.")
