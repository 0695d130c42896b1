"""The `config` section of an experiment file: RLlib's own names, as plain data.

Only listed keys are read, since RLlib would import what some of its other settings name.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig

from coagent_rllib.errors import CoagentError, brief, located, suggest
from coagent_rllib.learning.models.critics import CRITICS
from coagent_rllib.learning.preset.keys import PRESETS
from coagent_rllib.learning.preset.shares import is_share, percent
from coagent_rllib.learning.update.hindsight import CREDITS
from coagent_rllib.parsing import values
from coagent_rllib.rllib.compat import versions
from coagent_rllib.rllib.settings.unsupported import RENAMED, UNSUPPORTED, refuse

Reader = Callable[[Any, str], Any]
_LARGEST_BATCH = 10_000_000
_ALIASES = {"lambda": "lambda_", "framework": "framework_str", "input": "input_"}


def _number(low: float = 0, high: float = math.inf) -> Reader:
    return partial(values.number, low=low, high=high)


def _whole(low: int, high: int = _LARGEST_BATCH) -> Reader:
    return partial(values.whole, low=low, high=high)


def _choice(*choices: str) -> Reader:
    return partial(values.choice, choices=choices)


def _or(read: Reader, *others: Any) -> Reader:
    return lambda value, key: value if value in others else read(value, key)


def _point(given: Any, key: str) -> Any:
    """Reads where in a run a schedule's point lies: at a number of env steps, or at a share such as "50%"."""
    if not is_share(given):
        return values.whole(given, key, 0)
    share = percent(given, key)
    return f"{share:g}%" if share else 0


def _schedule(value: Any, key: str) -> Any:
    if not isinstance(value, list):
        return values.number(value, key, 0)
    pairs = [values.items(pair, key) for pair in value]
    if len(pairs) > 1 and all(len(pair) == 2 for pair in pairs):
        points: list[list[Any]] = [[_point(steps, key), values.number(level, key, 0)] for steps, level in pairs]
        counted = [steps for steps, _ in points if not is_share(steps)]
        shares = [percent(steps, key) for steps, _ in points if is_share(steps)]
        if points[0][0] == 0 and all(before < after for own in (counted, shares) for before, after in pairwise(own)):
            return points
    raise CoagentError(
        f"{key} is {brief(value)}. A schedule lists [env steps, value] from step 0 up, as in [[0, 1e-3], [1e5, 0]].",
        (key,),
    )


def _clip_rewards(value: Any, key: str) -> Any:
    if isinstance(value, list | tuple):
        if len(value) != 2:
            raise CoagentError(f"{key} is {brief(value)}. Give true, a limit, or a pair [low, high].", (key,))
        low = -math.inf if value[0] == -math.inf else values.number(value[0], key)
        return [low, math.inf if value[1] == math.inf else values.number(value[1], key, low)]
    word = isinstance(value, bool | np.bool_) or (isinstance(value, str) and value.isalpha())
    return values.flag(value, key) if word else values.number(value, key, 0)


def _loose(value: Any, key: str) -> Any:
    """Reads the quoted numbers and flags in a mapping that its user checks."""
    if isinstance(value, Mapping):
        return {inner: _loose(item, key) for inner, item in value.items()}
    if isinstance(value, list):
        return [_loose(item, key) for item in value]
    if isinstance(value, str):
        for read in (values.flag, values.number):
            try:
                return read(value, key)
            except CoagentError:
                continue
    return value


def _mapping(value: Any, key: str) -> dict[str, Any]:
    with located(key):
        return _loose(values.mapping(value, key), key)


def _overrides(value: Any, key: str) -> dict[str, Any]:
    result = {}
    with located(key):
        for name, overrides in values.mapping(value, key).items():
            with located(str(name), label=f"the overrides of {brief(name)}"):
                result[str(name)] = read_settings(overrides)
    return result


def _evaluation(value: Any, key: str) -> dict[str, Any]:
    with located(key):
        given = values.mapping(value, key, ("explore", "env_config", "num_envs_per_env_runner"))
        # The experiment has read env_config, by the env's own types.
        return {k: values.mapping(v, k) if k == "env_config" else _READERS[k](v, k) for k, v in given.items()}


_READERS: dict[str, Reader] = {
    "sampler": _choice("auto", "vector", "turns"),
    "critic": lambda value, key: values.choice("none" if value is None else value, key, CRITICS),
    "critic_model": _loose,
    "gamma": _number(0, 1),
    "lambda_": _number(0, 1),
    "lr": _schedule,
    "entropy_coeff": _schedule,
    "clip_param": _schedule,
    "optimism": _schedule,
    "novelty_bonus": _schedule,
    "bound_penalty": _number(),
    "reuse_batches": _whole(1, 1000),
    "hz": _or(_number(1e-6), None),
    "overlap": values.flag,
    "function_workers": _whole(0, 1000),
    "max_gamma": _or(_number(0, 1), None),
    "observation_limit": _or(_number(1, 10), None),
    "normalize_until": _or(_whole(1), None),
    "preset": _choice(*PRESETS),
    "total_env_steps": _or(_whole(1, 10**15), None),
    "credit": _choice(*CREDITS),
    "max_kl": _or(_number(1e-12), None),
    "initial_log_std": _or(_number(-10, 10), "auto"),
    "train_batch_size": _whole(1),
    "train_batch_size_per_learner": _whole(1),
    "minibatch_size": _or(_whole(1), None),
    "num_epochs": _whole(1, 10_000),
    "vf_clip_param": _or(_number(), math.inf),
    "grad_clip": _or(_number(), None),
    "grad_clip_by": _choice("value", "norm", "global_norm"),
    "clip_rewards": _or(_clip_rewards, None),
    "optimizer": _mapping,
    "model_config": _mapping,
    "policies_to_train": _or(lambda value, key: [values.text(name, key) for name in values.items(value, key)], None),
    "algorithm_config_overrides_per_module": _overrides,
    "num_envs_per_env_runner": _whole(1, 100_000),
    "gym_env_vectorize_mode": _choice("vector_entry_point", "sync", "async"),
    "batch_mode": _choice("truncate_episodes", "complete_episodes"),
    "rollout_fragment_length": _or(_whole(1), "auto"),
    "num_cpus_per_learner": _or(_number(), "auto"),
    "placement_strategy": lambda value, key: values.choice(value, key, ("pack", "spread")).upper(),
    "evaluation_interval": _or(_whole(0), None),
    "evaluation_duration": _or(_whole(1), "auto"),
    "evaluation_duration_unit": _choice("episodes", "timesteps"),
    "evaluation_config": _evaluation,
    "kl_target": _number(),
    **dict.fromkeys(("kl_coeff", "vf_loss_coeff", "sample_timeout_s"), _number()),
    **dict.fromkeys(("evaluation_sample_timeout_s", "delay_between_env_runner_restarts_s"), _number()),
    **dict.fromkeys(("num_cpus_per_env_runner", "num_cpus_for_main_process"), _number()),
    **dict.fromkeys(("num_gpus_per_env_runner", "num_gpus_per_learner"), _number()),
    **dict.fromkeys(("num_env_runners", "num_learners", "evaluation_num_env_runners"), _whole(0, 10_000)),
    **dict.fromkeys(("local_gpu_idx", "max_num_env_runner_restarts"), _whole(0)),
    **dict.fromkeys(("discount_weighting", "normalize_observations", "use_kl_loss", "explore"), values.flag),
    **dict.fromkeys(("shuffle_batch_per_epoch", "log_gradients", "evaluation_parallel_to_training"), values.flag),
    **dict.fromkeys(("restart_failed_env_runners", "ignore_env_runner_failures"), values.flag),
    **dict.fromkeys(("restart_failed_sub_environments", "critic_state"), values.flag),
}


def read_setting(key: str, value: Any) -> Any:
    """Checks one value, from a file or from Python."""
    return _READERS[key](value, key)


def read_settings(data: Any) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for given, value in values.mapping(data, "config").items():
        key = _ALIASES.get(given, given)
        if key in settings:
            raise CoagentError(f"{key} is set twice, under two spellings. Keep one.", (given,))
        if key in _READERS:
            settings[key] = _READERS[key](value, given)
        else:
            _require_harmless(key, str(given), value)
    if {"train_batch_size", "train_batch_size_per_learner"} <= settings.keys():
        raise CoagentError("train_batch_size_per_learner overrides train_batch_size. Keep one.", ("train_batch_size",))
    return settings


def _require_harmless(key: Any, given: str, value: Any) -> None:
    """Refuses a setting that we do not serve, unless it says what is so anyway, as `framework: torch` does."""
    stock = PPOConfig()
    if key in UNSUPPORTED:
        if _loose(value, given) != (versions.LATER_SETTINGS[key] if versions.lacks(key) else getattr(stock, key)):
            raise refuse(given, value, UNSUPPORTED[key])
    elif key in RENAMED:
        new = RENAMED[key]
        python = "" if new in _READERS or "." in new else ", which needs Python"
        raise CoagentError(f"{given} is an old name of RLlib's. Today's key is {new}{python}.", (given,))
    elif key in vars(DefaultModelConfig()):
        raise CoagentError(f"{key} belongs under model_config.", (given,))
    elif key in ("env", "env_config", "seed"):
        raise CoagentError(f"{key} belongs at the top of the file, not under config.", (given,))
    else:
        known = key in vars(stock) or f"_{key}" in vars(stock)
        problem = f"a file cannot set {given}: use Python" if known else f"config has no key {brief(given)}"
        raise CoagentError(f"{problem}. {suggest(given, _READERS)}", (given,))
