"""Puts what an env's method `action_masks()` gives into its info, where a network reads masks."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from coagent_rllib.parsing.signatures import signature_of

MASK_KEY = "action_mask"
_METHOD = "action_masks"  # as sb3-contrib has it


def mask_method(env: Any) -> Callable[[], Any] | None:
    """Finds the method on an env, a vector env, any of their wrappers, or the multi-agent env inside a joint one."""
    while (method := getattr(env, _METHOD, None)) is None:
        if isinstance(env, SyncVectorEnv | AsyncVectorEnv):
            has_it = all(env.call("has_wrapper_attr", _METHOD))
            return partial(_of_each, env) if has_it else None
        inner = "env" if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper) else "game"
        if not isinstance(env, gym.Env | VectorEnv) or (env := vars(env).get(inner)) is None:
            return None
    try:
        signature_of(method).bind()
    except (TypeError, ValueError):  # it is no method, or wants arguments
        return None
    return method


def _of_each(env: Any) -> list[Any]:
    return list(env.call(_METHOD))


class WithMasks(gym.Wrapper):
    """A mask that the info already has comes first. Masks by agent go into each agent's info."""

    def __init__(self, env: gym.Env, method: Callable[[], Any]) -> None:
        super().__init__(env)
        self._method = method

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        return observation, self._with_mask(info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, info if terminated else self._with_mask(info)

    def _with_mask(self, info: dict[str, Any]) -> dict[str, Any]:
        masks = copy.deepcopy(self._method())
        if isinstance(masks, Mapping):
            return info | {agent: {**info.get(agent, {}), MASK_KEY: mask} for agent, mask in masks.items()}
        return {MASK_KEY: masks, **info}


def with_masks(env: Any) -> Any:
    """Wraps a single env that has the method, once."""
    layer = env
    while isinstance(layer, gym.Wrapper):
        if isinstance(layer, WithMasks):
            return env
        layer = layer.env
    single = isinstance(env, gym.Env) and not isinstance(env, VectorEnv)
    if not single or getattr(type(env), "is_checked", False) or (method := mask_method(env)) is None:
        return env
    return WithMasks(env, method)
