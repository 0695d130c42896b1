"""Reads the env's keys: its id, `env_config` and `wrappers`, whose types belong to the env, and where its code lies."""

import inspect
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gymnasium.envs.registration import load_env_creator

from coagent_rllib.errors import CoagentError, located, warn
from coagent_rllib.experiment.files.document import KeyPath
from coagent_rllib.experiment.files.reader import plain_value
from coagent_rllib.network.functions import function_modules
from coagent_rllib.parsing import values
from coagent_rllib.parsing.signatures import signature_of
from coagent_rllib.simulators.factories import SIZE
from coagent_rllib.simulators.registry import EnvId, factory_of, pettingzoo_creators, spec_of
from coagent_rllib.simulators.teams.pettingzoo_ids import PETTINGZOO
from coagent_rllib.simulators.wrappers import class_of, read_wrappers

Loose = Mapping[KeyPath, str]
Kinds = dict[str, set[type]]  # which of these each parameter takes
_SCALARS = (str, bool, int, float)
_OF_MAKE: Kinds = {"max_episode_steps": {int}, "disable_env_checker": {bool}}


def read_env(data: Mapping[str, Any], places: Sequence[Path], loose: Loose) -> EnvId:
    """Reads the env from an experiment's keys. `places` are the folder of its file and the current one."""
    with located("env_code"):
        code = values.mapping(data.get("env_code"), "env_code", ("folder", "digests"))
        first = [Path(values.text(code["folder"], "folder"))] if "folder" in code else []
    if "env_folder" in data:
        first.insert(0, places[0] / os.path.expanduser(values.text(data["env_folder"], "env_folder")))
    name = values.text(data["env"], "env").strip()
    wrappers = read_wrappers(data.get("wrappers"))
    env = EnvId.among(name, wrappers, [*first, *places], function_modules(data.get("network")))
    for index, (name, arguments) in enumerate(env.wrappers):
        with located("wrappers", str(index)):
            kinds = _kinds_of(class_of(name, env.folder))
            with located(name):
                own = {
                    path[-1]: text
                    for path, text in loose.items()
                    if path[:1] == ("wrappers",) and path[-2:-1] == (name,)
                }
                arguments.update(_typed(arguments, kinds, own))
    return env


def read_env_settings(env_id: str, data: Any, loose: Loose, place: KeyPath = ("env_config",)) -> dict[str, Any]:
    """Converts a value only where the env's signature asks for another type, or the file's spelling is `loose`."""
    with located(*place):
        given = {values.text(key, "env_config"): value for key, value in values.mapping(data, "env_config").items()}
    kinds = _kinds_of_env(env_id) if given else {}
    with located(*place):
        return _typed(given, kinds, {path[-1]: text for path, text in loose.items() if path[:-1] == place})


def _kinds_of_env(env_id: str) -> Kinds:
    if env_id.startswith(PETTINGZOO):
        return {key: kinds for make in pettingzoo_creators(env_id) for key, kinds in _kinds_of(make).items()}
    if factory := factory_of(env_id):
        return _kinds_of(factory.make) | {SIZE: {int}}
    if (spec := spec_of(env_id)) is None or spec.entry_point is None:
        return _OF_MAKE
    try:
        creator = load_env_creator(spec.entry_point) if isinstance(spec.entry_point, str) else spec.entry_point
    except (Exception, SystemExit):
        return _OF_MAKE  # making the env will say what is wrong
    found = _kinds_of(creator)
    for key, value in spec.kwargs.items():
        found[key] = found.get(key, set()) | {type(value)} & set(_SCALARS)
    return found | _OF_MAKE


def _kinds_of(make: Any) -> Kinds:
    """Reads the defaults and annotations of a function or a class. A class's **kwargs go on to its bases."""
    found: Kinds = {}
    inits = (
        [vars(base)["__init__"] for base in make.__mro__ if "__init__" in vars(base)] if inspect.isclass(make) else []
    )
    for function in inits or [make]:
        try:
            parameters = signature_of(function).parameters
        except (TypeError, ValueError):
            break
        for name, parameter in parameters.items():
            # What stands in brackets, as in list[str], says nothing of the value itself.
            spelled = re.sub(r"(?<!Union)(?<!Optional)\[.*?\]", "", str(parameter.annotation))
            words = {*re.findall(r"\w+", spelled), type(parameter.default).__name__}
            words |= {"str"} if {"Literal", "Path", "PathLike"} & words else set()
            found.setdefault(name, {kind for kind in _SCALARS if kind.__name__ in words})
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            break
    return found


def _typed(given: Mapping[str, Any], kinds: Kinds, loose: Mapping[str, str]) -> dict[str, Any]:
    return {key: _like(kinds.get(key) or set(), value, key, loose.get(key)) for key, value in given.items()}


def _like(kinds: set[type], value: Any, key: str, loose: str | None) -> Any:
    """Converts one value. The env would take the text "no" for true, and fail on "5" or 1e3 for a count.

    `loose` is its spelling, if that leaves its type open.
    """
    if loose and type(value) is int and str in kinds and int not in kinds:  # such as 0x1F
        return loose
    if value is None or (isinstance(value, str) and str in kinds):
        return value
    if kinds == {bool} and value not in (0, 1):
        return values.flag(value, key)
    if isinstance(value, str) and (kinds or loose):
        try:
            flag = values.flag(value, key)
        except CoagentError:
            number = plain_value(value.strip())
            value = number if isinstance(number, int | float) else value
        else:
            if not kinds:
                warn(f"{key}: {value} is read as {str(flag).lower()}. Write that, or put it in quotes if it is text.")
            return flag
    whole = int in kinds and float not in kinds if kinds else bool(loose)
    return int(value) if whole and isinstance(value, float) and value.is_integer() else value
