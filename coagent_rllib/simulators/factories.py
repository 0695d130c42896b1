"""Makes the env of an id `module:callable`, by calling a class or a function with `env_config`."""

import inspect
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from gymnasium.vector import VectorEnv

from coagent_rllib.errors import CoagentError, suggest
from coagent_rllib.parsing.signatures import signature_of
from coagent_rllib.simulators import imports
from coagent_rllib.simulators.batches.protocols import SeededWhenMade, as_vector_env, is_seeded_when_made

SIZE = "num_envs"  # the setting by which a batched simulator is asked for its envs
TARGET = "_target_"  # in a setting that stands for an object, as in Hydra
_WHOLE_CONFIG = ("config", "env_config", "cfg", "context", "env_context", "ctx")


@dataclass(frozen=True)
class Factory:
    make: Callable[..., Any]
    folder: str | None  # where the user's modules lie

    @cached_property
    def _parameters(self) -> Mapping[str, inspect.Parameter]:
        try:
            return signature_of(self.make).parameters
        except (TypeError, ValueError):  # it is written in C
            return {"": inspect.Parameter("settings", inspect.Parameter.VAR_KEYWORD)}

    def made(self, settings: Mapping[str, Any], size: int) -> Any:
        """Makes the env. A batched simulator is asked for `size` envs, though it may have a number of its own."""
        sized = {**settings, SIZE: size}
        if SIZE in settings or SIZE in self._parameters:
            return self._called(sized)
        env = self._called(settings)
        if not isinstance(env, VectorEnv) or env.num_envs == size:
            return env
        env.close()
        with suppress(TypeError):  # it takes no such setting
            return self._called(sized)
        return self._called(settings)

    def _called(self, settings: Mapping[str, Any]) -> Any:
        env = self._call(settings)
        if is_seeded_when_made(env):
            return SeededWhenMade(env, lambda seed: self._call({**settings, "seed": seed}), settings.get("seed", 0))
        return as_vector_env(env)

    def _call(self, settings: Mapping[str, Any]) -> Any:
        built = {key: self._built(value) for key, value in settings.items()}
        return self.make(built) if self._takes_one_dict(built) else self.make(**built)

    def _takes_one_dict(self, settings: Mapping[str, Any]) -> bool:
        """Says whether it is written for RLlib, which passes the whole config as one argument."""
        first = next(iter(self._parameters.values()), None)
        if first is None or first.name not in _WHOLE_CONFIG or first.name in settings:
            return False
        if first.kind not in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD):
            return False
        all_are_named = bool(settings) and settings.keys() <= self._parameters.keys()
        return first.default is first.empty or not all_are_named

    def _built(self, value: Any) -> Any:
        """Makes the objects that a setting describes as `{_target_: module:callable, ...arguments}`."""
        if isinstance(value, list):
            return [self._built(item) for item in value]
        if type(value) is not dict:
            return value
        arguments = {key: self._built(item) for key, item in value.items() if key != TARGET}
        if TARGET not in value:
            return arguments
        name = str(value[TARGET])
        if (make := find(name, self.folder)) is None:
            raise CoagentError(f"{TARGET} must be a module:callable, but is {name!r}. {_hint(name)}", ("env_config",))
        return make(**arguments)


def find(name: str, folder: str | None) -> Callable[..., Any] | None:
    """Imports `module:callable`. Returns None if the module has no such member."""
    module, _, path = name.rpartition(":")
    if not module:
        return None
    found: Any = imports.load(module, folder)
    for part in path.split("."):
        found = getattr(found, part, None)
    if not callable(found):
        return None
    inner = found.func if isinstance(found, partial) else found
    homes = {module, getattr(inner, "__module__", None) or ""}
    if any(home.partition(".")[0] in sys.stdlib_module_names for home in homes):
        raise CoagentError(f"{name!r} is part of Python itself, which makes no env. Name a simulator's.", ("env",))
    return found


def _hint(name: str) -> str:
    """Suggests a callable of the module, once that is imported."""
    module, _, path = name.rpartition(":")
    members = vars(sys.modules[module]) if module in sys.modules else {}
    known = [key for key, value in members.items() if callable(value) and not key.startswith("_")]
    return suggest(path, known) if known else ""
