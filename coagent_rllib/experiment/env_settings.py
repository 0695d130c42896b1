"""Reads `env_config` and the arguments of `wrappers`, whose keys and types belong to the env and the wrappers."""

import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from coagent_rllib.errors import CoagentError, located
from coagent_rllib.experiment.reader import plain_value
from coagent_rllib.multiagent.registry import EnvId
from coagent_rllib.multiagent.wrappers import class_of, parameters_of, read_wrappers
from coagent_rllib.network import values


def read_env(data: Mapping[str, Any], places: Sequence[Path]) -> EnvId:
    """Reads the env from an experiment's keys. `places` are the folder of its file and the current one."""
    if "env_folder" in data:
        places = [places[0] / os.path.expanduser(values.text(data["env_folder"], "env_folder")), *places]
    env = EnvId.among(values.text(data["env"], "env").strip(), read_wrappers(data.get("wrappers")), places)
    for index, (name, arguments) in enumerate(env.wrappers):
        with located("wrappers", str(index)):
            defaults = _defaults_of(parameters_of(class_of(name, env.folder)))
            with located(name):
                arguments.update({key: _like(defaults.get(key), value, key) for key, value in arguments.items()})
    return env


def read_env_settings(env_id: str, data: Any) -> dict[str, Any]:
    """Converts values to the types that the env wants. It would take "no" for true, and fail on "5" for a count."""
    with located("env_config"):
        given = values.mapping(data, "env_config")
        defaults = _defaults(env_id) if given else {}
        return {values.text(key, "env_config"): _like(defaults.get(key), value, key) for key, value in given.items()}


def _defaults(env_id: str) -> dict[str, Any]:
    if (spec := gym.registry.get(env_id)) is None or spec.entry_point is None:
        return {}
    try:
        creator = load_env_creator(spec.entry_point) if isinstance(spec.entry_point, str) else spec.entry_point
        parameters = inspect.signature(creator).parameters
    except (ImportError, AttributeError, TypeError, ValueError, gym.error.Error):
        return {}  # making the env will say what is wrong
    return _defaults_of(parameters) | spec.kwargs


def _defaults_of(parameters: Mapping[str, inspect.Parameter]) -> dict[str, Any]:
    return {name: "" if p.annotation in (str, "str") else p.default for name, p in parameters.items()}


def _like(default: Any, value: Any, key: str) -> Any:
    if isinstance(default, str) or value is None:
        return value
    if isinstance(default, bool) and value not in (0, 1):
        return values.flag(value, key)
    if isinstance(value, str):
        try:
            return values.flag(value, key)
        except CoagentError:
            number = plain_value(value.strip())
            value = number if isinstance(number, int | float) else value
    if isinstance(value, float) and value.is_integer() and not isinstance(default, float):
        return int(value)
    return value
