"""Decides whether an env's native vector form may stand in for copies of `gymnasium.make`'s env.

Gymnasium does not promise that the two are the same task. ALE's native form clips rewards and stacks frames.
"""

from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from coagent_rllib.errors import brief, warn
from coagent_rllib.simulators.call_monitor import CallMonitor
from coagent_rllib.simulators.vector_envs import NATIVE, name_of

_TESTED = ("gymnasium", "coagent_envs")  # packages whose own tests hold their two forms against each other


def native_form(
    spec: EnvSpec, settings: Mapping[str, Any], size: int, asked: bool, make_single: Callable[[], gym.Env]
) -> gym.vector.VectorEnv | None:
    """Makes the native form if the user `asked` for it, if it is known to be the same task, or if there is no other."""
    name, package = name_of(spec.id), _package(spec.vector_entry_point)
    if not (asked or spec.entry_point is None or (package in _TESTED and package == _package(spec.entry_point))):
        warn(
            f"{name} has a native vector form, which is not used, since it may be another task. If it is the same, "
            f"set gym_env_vectorize_mode: {NATIVE}. Else set sync or async."
        )
        return None
    due = None
    if spec.entry_point is not None:
        with closing(make_single()) as single:
            due = single.observation_space, single.action_space
    given = dict(settings)
    # gymnasium.make reads None as the env's own limit and -1 as none. A native env would crash, or end at once.
    if (limit := given.pop("max_episode_steps", None)) is not None:
        given["max_episode_steps"] = 2**31 - 1 if limit == -1 else limit
    try:
        env = CallMonitor(name).call("its constructor", gym.make_vec, spec.id, size, NATIVE, **given)
    except (TypeError, ValueError) as error:
        if asked:
            warn(f"the native vector form of {name} refuses its settings, so single copies are used: {error}")
        return None
    if due is None or (found := (env.single_observation_space, env.single_action_space)) == due:
        return env
    if asked:
        warn(
            f"the native vector form of {name} has the spaces {brief(found)}, and gymnasium.make's env has "
            f"{brief(due)}. evaluate and inspect play the second, which will not fit the policy."
        )
        return env
    env.close()
    return None


def is_built_in(entry_point: Any) -> bool:
    """Says whether a callable, or its name, is Gymnasium's or ours."""
    return _package(entry_point) in _TESTED


def _package(entry_point: Any) -> str:
    module = entry_point if isinstance(entry_point, str) else getattr(entry_point, "__module__", None) or ""
    return module.partition(":")[0].partition(".")[0]
