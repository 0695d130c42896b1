"""Which of the user's code a config holds, and at which level it must be served."""

from typing import Any

from ray.rllib.callbacks.callbacks import RLlibCallback
from ray.rllib.utils import force_list

from coagent_rllib.rllib.turns.callback import ExecutionMaskCallback

EPISODE_HOOKS = ("on_episode_created", "on_episode_start", "on_episode_step", "on_episode_end", "on_sample_end")
_CONNECTORS = {"env_to_module": 3, "module_to_env": 2, "learner": 2}  # with the number of each builder's arguments


def hooks_of(config: Any, callbacks: list[Any], hook: str) -> list[Any]:
    """Returns the functions to call for that hook, in RLlib's order, without those that do nothing."""
    methods = [getattr(callback, hook) for callback in callbacks]
    own = [method for method in methods if getattr(method, "__func__", None) is not getattr(RLlibCallback, hook)]
    return own + force_list(getattr(config, f"callbacks_{hook}"))


def has_connectors(config: Any) -> bool:
    return any(getattr(config, f"_{kind}_connector") is not None for kind in _CONNECTORS)


def is_by_agent(connector: Any) -> bool:
    return any(getattr(connector, key, False) is True for key in ("_multi_agent", "multi_agent"))


def needs_turns(config: Any) -> str | None:
    """Returns the user's code, if any, that was written for the level of turns."""
    for kind in force_list(config.callbacks_class):
        if isinstance(kind, type) and issubclass(kind, ExecutionMaskCallback):
            return kind.__name__
    for kind, arguments in _CONNECTORS.items():
        if (build := getattr(config, f"_{kind}_connector")) is not None:
            for count in (arguments, 1):  # RLlib still takes a builder of the env alone
                try:
                    built = force_list(build(*[None] * count))
                except Exception:  # it needs a real env: the runner looks again
                    continue
                if any(map(is_by_agent, built)):
                    return f"a {kind}_connector with multi_agent=True"
                break
    return None


class NeedsTurnsError(Exception):
    """Stops the vector runner at a connector that `needs_turns` could not build."""
