"""Gymnasium wrappers as plain data: a list of `NAME` or `{NAME: arguments}`."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from coagent_rllib.errors import CoagentError, brief, located, suggest, warn
from coagent_rllib.parsing import values
from coagent_rllib.parsing.signatures import signature_of
from coagent_rllib.simulators import imports

_LIMIT = "max_episode_steps"
_STATEFUL = {
    gym.wrappers.NormalizeObservation: (
        "keeps its statistics in each env, so a saved policy or a resumed run lacks them and will act differently. "
        "Remove it, and use config.normalize_observations, whose statistics are saved."
    ),
    gym.wrappers.NormalizeReward: (
        "rescales rewards by statistics that each env gathers anew and no checkpoint holds. Every reported return, "
        "and stop.return, is in that changing scale."
    ),
}


class Wrapper(NamedTuple):
    name: str  # one of Gymnasium's, or module:Class
    arguments: dict[str, Any]

    def to_data(self) -> Any:
        return {self.name: self.arguments} if self.arguments else self.name


def read_wrappers(data: Any) -> tuple[Wrapper, ...]:
    """Checks the form alone, and imports nothing."""
    if data is None:
        return ()
    if isinstance(data, Mapping) and len(data) > 1:
        raise CoagentError("wrappers must be a list, since their order matters. Put '- ' before each.", ("wrappers",))
    found = []
    for index, entry in enumerate(data if isinstance(data, list | tuple) else [data]):
        with located("wrappers", str(index)):
            name, arguments = next(iter(entry.items())) if isinstance(entry, Mapping) and entry else (entry, None)
            several = isinstance(entry, Mapping) and len(entry) > 1
            if several or not isinstance(name, str) or not isinstance(arguments, Mapping | None):
                raise CoagentError(
                    "each of wrappers must be a name, or one name with its arguments, as in "
                    f"{{TimeLimit: {{max_episode_steps: 50}}}}, but one is {brief(entry)}."
                )
            given = {values.text(key, "an argument"): value for key, value in (arguments or {}).items()}
            found.append(Wrapper(name.strip(), given))
    return tuple(found)


def class_of(name: str, folder: str | None) -> type[gym.Wrapper]:
    module, _, own = name.rpartition(":")
    if not module:
        own = own.removeprefix("gymnasium.wrappers.")
        if own not in gym.wrappers.__all__:
            hint = suggest(own, [known for known in gym.wrappers.__all__ if known[0].isupper()])
            raise CoagentError(f"Gymnasium has no wrapper {brief(name)}. {hint} Name your own as module:Class.")
    try:
        home = imports.load(module, folder) if module else gym.wrappers
        found = getattr(home, own, None)
    except ImportError as error:
        raise CoagentError(f"wrapper {brief(name)}: {imports.missing(error)}") from None
    except (ValueError, gym.error.Error) as error:
        raise CoagentError(f"wrapper {brief(name)}: {error}") from None
    if not _is_wrapper(found):
        known = [key for key, value in vars(home).items() if _is_wrapper(value)]
        problem = "does not exist" if found is None else "is not a subclass of gymnasium.Wrapper"
        raise CoagentError(f"wrapper {brief(name)} {problem}. {suggest(own, known) if known else ''}".strip())
    return found  # type: ignore[return-value]


def parameters_of(kind: type) -> dict[str, inspect.Parameter]:
    """Returns a wrapper's parameters after the env."""
    return dict(list(signature_of(kind.__init__).parameters.items())[2:])  # type: ignore[misc]


def wrap(env: gym.Env, wrappers: Sequence[Wrapper], folder: str | None) -> gym.Env:
    """Wraps the env, with the first wrapper innermost."""
    for index, (name, arguments) in enumerate(wrappers):
        with located("wrappers", str(index)):
            kind = class_of(name, folder)
            with located(name, label=f"wrapper {name!r}"):
                env = _built(kind, env, arguments)
        for stateful, problem in _STATEFUL.items():
            if issubclass(kind, stateful):
                warn(f"the wrapper {name} {problem}")
    return env


def _is_wrapper(found: Any) -> bool:
    return isinstance(found, type) and issubclass(found, gym.Wrapper)


def _built(kind: type[gym.Wrapper], env: gym.Env, arguments: Mapping[str, Any]) -> gym.Env:
    parameters = parameters_of(kind)
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in [key for key in arguments if key not in parameters]:
            hint = suggest(key, parameters) if parameters else "It takes none."
            raise CoagentError(f"it has no argument {brief(key)}. {hint}", (key,))
    given = {key: _typed(key, value, parameters.get(key)) for key, value in arguments.items()}
    try:
        wrapped = kind(env, **given)
    except (TypeError, ValueError, AssertionError, LookupError, AttributeError, gym.error.Error) as error:
        cause = str(error) or f"it refuses them, or the env's {brief(env.observation_space)} or {env.action_space}"
        raise CoagentError(f"it cannot be made with {brief(dict(arguments))}: {cause}") from None
    if kind is gym.wrappers.TimeLimit and env.spec and 0 < (env.spec.max_episode_steps or 0) < given[_LIMIT]:
        warn(
            f"the wrapper TimeLimit cannot lengthen the env's own limit of {env.spec.max_episode_steps} steps. "
            f"Set env_config.{_LIMIT}."
        )
    return wrapped


def _typed(key: str, value: Any, parameter: inspect.Parameter | None) -> Any:
    """Turns a file's list into the tuple or the array that a wrapper may insist on."""
    wanted = str(parameter.annotation).lower() if parameter else ""
    if "callable" in wanted and "str" not in wanted and value is not None:
        raise CoagentError(f"{key} is a function, which a file cannot hold. Name a subclass, as module:Class.", (key,))
    if isinstance(value, list) and "list" not in wanted:
        return tuple(value) if "tuple" in wanted else np.array(value) if "ndarray" in wanted else value
    return value
