"""Applies `preset: auto` to a config, which for that must know the settings that its user made."""

import copy
from collections.abc import Mapping
from typing import Any

from coagent_rllib.learning.preset import shares
from coagent_rllib.learning.preset.choice import Run, choose
from coagent_rllib.learning.preset.keys import CHOSEN, OVERRIDES
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.rllib.settings.conversion import SCHEDULES
from coagent_rllib.rllib.settings.file_keys import read_setting

MODELS = "_model_config"
_PER_LEARNER = "_train_batch_size_per_learner"
TRACKED = (*CHOSEN, _PER_LEARNER)
# Setting any of these makes the preset choose anew, when the config is next validated.
DECIDING = (
    *(*TRACKED, "preset", "total_env_steps", "network", "env", "critic", "rollout_fragment_length", "hz"),
    *("num_learners", "num_env_runners", "num_envs_per_env_runner", "overlap", MODELS),
)


def differing(config: Any, defaults: Any) -> frozenset[str]:
    """Guesses what was set in a config that kept no record."""
    own, usual = vars(config), vars(defaults)
    return frozenset(key for key in TRACKED if key in usual and own.get(key, usual[key]) != usual[key])


def choices(config: Any, wiring: Wiring) -> dict[str, Any]:
    """Returns what the preset chooses for that config, with schedules in shares of the run."""
    given = {key: getattr(config, key) for key in CHOSEN if key in config._given}
    if config._train_batch_size_per_learner is not None or "train_batch_size" in given:
        given["train_batch_size"] = config.total_train_batch_size
    for key in given.keys() & {"reuse_batches", "normalize_observations", "max_gamma"}:
        given[key] = read_setting(key, given[key])
    fragment = config.rollout_fragment_length
    run = Run(
        env_steps=config.total_env_steps,
        envs=config.num_envs_per_env_runner * (config.num_env_runners or 1),
        critic=read_setting("critic", config.critic),
        learners=config.num_learners or 1,
        fragment=None if fragment == "auto" else int(fragment),
        hz=config.hz,
        overlap=read_setting("overlap", config.overlap),
    )
    chosen = choose(wiring, run, given)
    own = config.algorithm_config_overrides_per_module
    # What the user set for a module wins there, key by key.
    by_module = {name: settings | dict(own.get(name) or {}) for name, settings in chosen[OVERRIDES].items()}
    chosen[OVERRIDES] = {**own, **by_module}
    models = chosen.pop("model_config")
    if isinstance(config._model_config, Mapping):  # a DefaultModelConfig has every key
        chosen[MODELS] = {**models, **config._model_config}
    return chosen


def apply(config: Any, chosen: Mapping[str, Any]) -> None:
    """Sets the choices without counting them as the user's, and notes what they replaced."""
    fields = vars(config)
    config._replaced = {key: fields[key] for key in chosen}
    config._chosen = dict(chosen)
    fields.update(copy.deepcopy(dict(chosen)))
    spread_schedules(config)
    config._applied_overrides = copy.deepcopy(fields[OVERRIDES])


def withdraw(config: Any) -> None:
    """Undoes `apply`, but for overrides that the user has changed since, which RLlib does in place."""
    fields = vars(config)
    replaced = dict(config._replaced)
    if OVERRIDES in replaced:
        since = {name: own for name, own in fields[OVERRIDES].items() if own != config._applied_overrides.get(name)}
        replaced[OVERRIDES] = {**replaced[OVERRIDES], **since}
    fields.update(replaced, _replaced={}, _chosen={}, _choose_again=False)


def spread_schedules(config: Any) -> None:
    """Turns the shares in a config's schedules into env steps."""

    def spread(settings: Any) -> Any:
        if not isinstance(settings, Mapping):
            return settings  # which gets its own error
        found = {key: shares.in_env_steps(settings[key], total, key) for key in SCHEDULES if key in settings}
        return {**settings, **found} if any(value is not settings[key] for key, value in found.items()) else settings

    total = config.total_env_steps
    fields = vars(config)
    fields.update(spread(fields))
    fields[OVERRIDES] = {name: spread(own) for name, own in fields[OVERRIDES].items()}
